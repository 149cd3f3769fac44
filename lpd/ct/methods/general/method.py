"""One network for any geometry. It is ours, not the paper's.

Learned Primal with shared weights and a preconditioned residual, run on each grid of a pyramid
from coarse to fine. No layer sees a sinogram, so none depends on the geometry; and a large image
only adds grids, on each of which the task looks as it did in training.

    for each grid, from coarse to fine:
        f <- f on that grid;  memory <- 0
        for i in 1..iterations:
            r <- g - A f
            u <- A* P r
            f, memory <- network(f, u, memory, f and u of neighbouring slices | conditioning)
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from lpd.common.errors import whole_number
from lpd.core.forward_model import ForwardModel
from lpd.core.method import State, Unrolled
from lpd.core.tensors import require_finite
from lpd.ct.methods.general.conditions import Conditions, Task
from lpd.ct.methods.general.proximal import Proximal
from lpd.ct.methods.general.pyramid import Level, Pyramid, doubled, first_image
from lpd.ct.methods.general.restoring import given_back
from lpd.ct.methods.general.safeguard import Safeguard, prevailing_sign, without_zingers
from lpd.methods.unrolled_network import memory_channels as checked_channels

_SKIPPING_SHARE = 0.25  # of training steps


class General(Unrolled):
    name = "general"
    takes = "ct"
    fits_any_geometry = grows_its_grid = True

    def __init__(
        self,
        iterations: int = 6,
        memory_channels: int = 10,
        width: int = 32,
        weighted: bool = False,
        reach: int = 0,
        one_geometry: bool = False,
        brisk: bool = False,
        restores: bool = False,
    ) -> None:
        """`iterations` are taken on each grid. `weighted` tells the network which rays to trust.

        `reach` is how many slices away one layer looks. With 0 the network sees one slice, and a
        cone gets the mean of its results on three cuts through the volume. `one_geometry` marks
        weights that were specialised, so that `lpd reconstruct` refuses other scans.

        A large grid with dense views takes half the steps. With `brisk`, so do those before it.
        With `restores`, a last step gives back the faint detail that the data prove.
        """
        super().__init__(iterations)
        self.weighted = bool(weighted)
        self.reach = whole_number("reach", reach, least=0, most=16)
        self.uses_neighbours = self.reach > 0
        self.overlap = math.ceil(self.reach / 2)
        self.one_geometry, self.brisk = bool(one_geometry), bool(brisk)
        self.restores = bool(restores)
        self.proximal = Proximal(
            self.iterations,
            checked_channels("memory_channels", memory_channels),
            whole_number("width", width, most=512),
            self.weighted,
            self.reach,
        )
        for name, layer in self.proximal.layers().items():  # under the names in model files
            self.add_module(name, layer)
        self._pyramid: tuple[Any, Pyramid] | None = None

    @property
    def expects_own_geometry(self) -> bool:
        return self.one_geometry

    def forward(self, op: ForwardModel, g: Tensor) -> Tensor:
        require_finite(g)
        op, g = op.linearised(g)
        return op.on_covering_grid(self._result, g) if len(g) else op.blank_image(g)

    def _result(self, op: ForwardModel, g: Tensor) -> Tensor:
        sign = 1 if self.training else prevailing_sign(g)
        [(image, _)] = self.iterates(op, g * sign, only_last=True)
        return image * sign

    def iterates(self, op: ForwardModel, g: Tensor, only_last: bool = False) -> Iterator[State]:
        """Images and their residuals. The finest grid's come last, in the geometry's shape."""
        op, g = op.linearised(g)
        pyramid = self._pyramid_of(op)
        coarsest, finest = pyramid.levels[0], pyramid.levels[-1]
        size, f = first_image(coarsest, g / op.scale)
        g = g / (op.scale * torch.where(size > 0, size, 1))
        conditions = Conditions(coarsest, g, self.weighted, self.uses_neighbours)
        safeguard = Safeguard(conditions.ray_noise, is_on=not self.training)

        for level in pyramid.levels:
            if level is not coarsest:
                f = doubled(f, level.geometry.image_shape)
            task = conditions.task_on(level)
            memory = self.proximal.blank_memory(task)
            residual = task.g - level.project(f)
            safeguard.begin(task, residual)

            stride = 2 if self._skips_alternate_steps(level, pyramid) else 1
            first = (self.iterations - 1) % stride  # so that the last step always runs
            for i in range(first, self.iterations, stride):
                step = partial(self._step, i, stride, task, safeguard)
                if self.recompute and torch.is_grad_enabled():
                    step = partial(checkpoint, step, use_reentrant=False)
                f, memory, residual = step(f, memory, residual)
                if level is finest and i == self.iterations - 1:
                    safeguard.judge(residual)
                    if self.restores and not self.training:
                        f = f + given_back(f, level.update(without_zingers(residual)))
                elif only_last:
                    continue
                image = f * size
                yield pyramid.at_full_size(image) if level is finest else image, residual

    def _step(
        self,
        i: int,
        stride: int,
        task: Task,
        safeguard: Safeguard,
        f: Tensor,
        memory: list[Tensor],
        residual: Tensor,
    ) -> tuple[Tensor, list[Tensor], Tensor]:
        trusted = without_zingers(residual) if self.uses_neighbours else residual
        step_conditioning = self.proximal.step_conditioning(i, stride, task, f, trusted)
        u = task.updates(trusted)
        del trusted  # At real size, each array is hundreds of megabytes.
        lift = safeguard.lift(i / self.iterations, f, u[:, :1])
        proposal, memory = self.proximal(
            f if lift is None else f + lift, u, memory, step_conditioning, task
        )
        if lift is not None:
            proposal = proposal - lift
        left = task.g - task.level.project(proposal)
        f, residual = safeguard.shortened(f, residual, proposal, left)
        return f, memory, residual

    def _skips_alternate_steps(self, level: Level, pyramid: Pyramid) -> bool:
        """Whether every other step is left out. Training practises that on small images."""
        if not self.uses_neighbours or level is pyramid.levels[0]:
            return False
        finest = pyramid.levels[-1]
        # A cone's coarser grids take too little of its time to matter.
        follows_finest = self.brisk and not level.geometry.rays_cross_slices
        if level.may_skip_steps or (follows_finest and finest.may_skip_steps):
            return True
        is_practising = self.training and torch.is_grad_enabled() and level is finest
        return is_practising and bool(torch.rand(()) < _SKIPPING_SHARE)

    def _pyramid_of(self, op: ForwardModel) -> Pyramid:
        """The operator's grids. Those of the last geometry are kept, for a stack's next slice."""
        key = op.geometry, op.backend
        if self._pyramid is None or self._pyramid[0] != key:
            self._pyramid = key, Pyramid(*key)
        return self._pyramid[1]
