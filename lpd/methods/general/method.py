"""One network for any geometry. It is ours, not the paper's.

Learned Primal with shared weights and a preconditioned residual, run on each grid of a pyramid
from coarse to fine. No layer sees a sinogram, so none depends on the geometry; and a large image
only adds grids, on each of which the task looks as it did in training.

    for each grid, from coarse to fine:
        f <- f on that grid;  memory <- 0
        for i in 1..iterations:
            r <- g - A f
            u <- A* P r
            f, memory <- network(f, u, memory, f and u of neighbouring slices | facts of the scan)
"""

import math
import warnings
from collections.abc import Iterator
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, pad, pixel_shuffle, pixel_unshuffle
from torch.utils.checkpoint import checkpoint

from lpd.common.errors import Diverged, whole_number
from lpd.methods.base import State, Unrolled, on_covering_grid, require_finite
from lpd.methods.base import memory_channels as checked_channels
from lpd.methods.general.conditions import (
    FACTS,
    Slicing,
    Task,
    as_slices,
    log_scaled,
    noise_and_sight,
    task_on,
)
from lpd.methods.general.neighbours import DIRECTIONS, VOLUME_FACTS, differences, volume_facts
from lpd.methods.general.network import MIXERS, ConditionedUNet
from lpd.methods.general.pyramid import WIDEST_CELL, Level, doubled, grids, own_axes
from lpd.methods.general.tiles import in_layers, in_tiles
from lpd.physics.extent import cropped
from lpd.physics.forward_models import ForwardModel
from lpd.physics.noise import local_noise, noise_growth

_CONDITIONS = 64
_PIXELS_AT_ONCE = 2**18
_BLOCK = 4  # The network works at half size, with a channel for each pixel of a 2x2 block.
_ZINGER = 10  # in mean sizes of the residual: eight sigmas of Gaussian noise
_DIVERGED = 30  # the residual over the data. Stripes with no object have left one of 8.
_HURRIED_SHARE = 0.25  # of training steps


class General(Unrolled):
    name = "general"
    fits_any_geometry = True

    def __init__(
        self,
        iterations: int = 6,
        memory_channels: int = 10,
        width: int = 32,
        weighted: bool = False,
        reach: int = 0,
        one_geometry: bool = False,
    ) -> None:
        """`iterations` are taken on each grid. `weighted` tells the network which rays to trust.

        `reach` is how many slices away one layer looks. With 0 the network sees one slice, and a
        cone gets the mean of its results on three cuts through the volume. `one_geometry` marks
        weights that were specialised, so that `lpd reconstruct` refuses other scans.
        """
        super().__init__(iterations)
        memory = checked_channels("memory_channels", memory_channels)
        self.weighted, self.reach = bool(weighted), whole_number("reach", reach, least=0, most=16)
        self.uses_neighbours, self.overlap = self.reach > 0, math.ceil(self.reach / 2)
        self.one_geometry = bool(one_geometry)

        # A direction is an input, and the output of its name says how far to move along it.
        self.inputs = {"image": _BLOCK, "detail": _BLOCK, "update": _BLOCK}
        self.inputs |= {"noise": 1, "sight": 1, "memory": memory}
        self.outputs = {"correction": _BLOCK, "update": _BLOCK, "memory": memory}
        if self.weighted:
            self.inputs |= {"to_weighted_update": _BLOCK, "benefit": 1}
            self.outputs |= {"to_weighted_update": _BLOCK}
        if self.reach:
            self.inputs |= dict.fromkeys(DIRECTIONS, _BLOCK)
            self.outputs |= dict.fromkeys(DIRECTIONS, _BLOCK)
            self.trust = nn.Linear(_CONDITIONS, 2 * (1 + MIXERS))
        sizes = sum(self.inputs.values()), sum(self.outputs.values())
        width = whole_number("width", width, most=512)
        self.network = ConditionedUNet(*sizes, width, _CONDITIONS, self.reach)
        facts = FACTS + 1 + self.iterations + (VOLUME_FACTS + 1 if self.reach else 0)
        self.describe = nn.Sequential(
            nn.Linear(facts, _CONDITIONS), nn.SiLU(), nn.Linear(_CONDITIONS, _CONDITIONS), nn.SiLU()
        )
        self._pyramid: tuple[Any, list[Level]] = None, []

    @property
    def expects_own_geometry(self) -> bool:
        return self.one_geometry

    def forward(self, op: ForwardModel, g: Tensor) -> Tensor:
        require_finite(g)
        return on_covering_grid(self._result, *op.linearised(g)) if len(g) else op.blank_image(g)

    def _result(self, op: ForwardModel, g: Tensor) -> Tensor:
        [(image, _)] = self.iterates(op, g, only_last=True)
        return image

    def iterates(self, op: ForwardModel, g: Tensor, only_last: bool = False) -> Iterator[State]:
        """Those of the finest grid come last, and have the geometry's shape."""
        op, g = op.linearised(g)
        levels = self._levels(op)
        skipped = [grid.image_shape for grid in grids(op.geometry)[: -len(levels)][::-1]]
        with torch.no_grad():
            size, f = _first_image(levels[0], g / op.scale)
        g = g / (op.scale * torch.where(size > 0, size, 1))
        noise = local_noise(g.detach())
        maps = noise_and_sight(levels[0], noise)
        growth = noise_growth(g.detach(), noise) if self.weighted else None
        task = None
        for level in levels:
            is_first, is_last = level is levels[0], level is levels[-1]
            f = f if is_first else doubled(f, level.geometry.image_shape)
            is_large = self.reach and not is_first and level.is_large
            task = task if is_large else None
            task = task_on(level, g, maps, growth, is_first, not self.reach, coarser=task)
            memory = [
                f.new_zeros(len(each.maps), self.inputs["memory"], *each.maps.shape[2:])
                for each in task.slicings
            ]
            is_hurried = (is_large and level.is_dense) or (
                is_last and not is_first and self._practises_haste()
            )
            stride = 2 if is_hurried else 1
            for i in range(self.iterations)[::-stride][::-1]:
                step = partial(self._step, i, stride, task)
                if self.recompute and torch.is_grad_enabled():
                    step = partial(checkpoint, step, use_reentrant=False)
                f, memory, residual = step(f, memory)
                is_result = is_last and i == self.iterations - 1
                if is_result and not self.training:
                    _warn_of_divergence(residual.detach(), task.g.detach())
                if is_result or not only_last:
                    yield reduce(doubled, skipped if is_last else [], f * size), residual
                del step, residual  # At real size, each array is hundreds of megabytes.

    def _practises_haste(self) -> bool:
        is_training = self.reach > 0 and self.training and torch.is_grad_enabled()
        return is_training and bool(torch.rand(()) < _HURRIED_SHARE)

    def _step(
        self, i: int, stride: int, task: Task, f: Tensor, memory: list[Tensor]
    ) -> tuple[Tensor, list[Tensor], Tensor]:
        residual = task.g - task.level.project(f)
        told = torch.eye(self.iterations).to(f)[i : i + 1]
        if self.reach:
            residual = _without_zingers(residual)
            facts = pad(volume_facts(task.level.geometry, f, residual), (0, 1), value=stride - 1)
            told = torch.cat([told.expand(len(facts), -1), facts], 1)
        u = task.updates(residual)
        cuts = [
            self._by_slices(f, u, told, *cut) for cut in zip(task.slicings, memory, strict=True)
        ]
        images, kept = zip(*cuts, strict=True)
        return sum(images[1:], images[0]) / len(images), list(kept), residual

    def _by_slices(
        self, f: Tensor, u: Tensor, told: Tensor, slicing: Slicing, memory: Tensor
    ) -> tuple[Tensor, Tensor]:
        planes = [*(as_slices(each, slicing.axis) for each in (f, u)), slicing.maps, memory]
        misfit = planes[1][:, :1].detach().square().mean((1, 2, 3), keepdim=True).sqrt() + 1e-3
        told = told.expand(len(memory), -1)
        facts = torch.cat([slicing.facts, log_scaled(misfit)[:, 0, 0], told], 1)
        f = f.movedim(slicing.axis, -3)
        depth = f.shape[-3] if self.reach else 1

        def refined(depth: int, f: Tensor, facts: Tensor, misfit: Tensor, *rest: Tensor) -> State:
            step = partial(self._refine, depth, facts, misfit)
            return in_tiles(step, f, *rest) if self.reach else step(f, *rest)

        at_once = depth * max(1, _PIXELS_AT_ONCE // (depth * math.prod(f.shape[-2:])))
        planes[1:1] = facts, misfit
        parts = zip(*(each.split(at_once) for each in planes), strict=True)
        results = zip(*(in_layers(refined, depth, self.overlap, *p) for p in parts), strict=True)
        images, memory = (torch.cat(each) if len(each) > 1 else each[0] for each in results)
        return images.reshape(f.shape).movedim(-3, slicing.axis), memory

    def _refine(
        self,
        depth: int,
        facts: Tensor,
        misfit: Tensor,
        f: Tensor,
        u: Tensor,
        maps: Tensor,
        memory: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """The learned proximal step, on the slices of volumes that are `depth` slices deep."""
        unit = (0.1 * misfit).sqrt()  # Corrections shrink with the misfit, but more slowly.
        with torch.autocast(f.device.type, enabled=False):
            conditions = self.describe(facts)
            logits = self.trust(conditions / 4)[..., None, None] if self.reach else None
        trust = [] if logits is None else list((2 * logits.sigmoid()).split(2, 1))

        image, update = _folded(f + 0.5 * u[:, :1]), _folded(u[:, :1])
        seen = dict(zip(("noise", "sight", "benefit"), maps.split(1, 1), strict=False))
        seen["image"], seen["memory"] = image, memory
        seen["detail"] = _compressed((image - _smoothed(image.mean(1, keepdim=True))) / unit)
        # Each direction is seen in a unit of its own.
        units = {"update": 2 * misfit}
        seen["update"] = update / units["update"]
        if self.weighted:
            seen["to_weighted_update"] = _folded(u[:, 1:]) / misfit
            units["to_weighted_update"] = misfit
        if self.reach:
            near = trust.pop()
            above, below = differences(image, depth, 1, near / unit)
            seen["to_above"], seen["to_below"] = _compressed(above), _compressed(below)
            far = differences(image, depth, min(2, self.reach), near / (2 * unit))
            seen["to_far"] = _compressed(torch.add(*far))
            seen["to_near_update"] = torch.add(*differences(update, depth, 1, near / (4 * misfit)))
            units |= dict.fromkeys(DIRECTIONS, unit) | {"to_near_update": 2 * misfit}

        x = torch.cat([seen[name] for name in self.inputs], 1)
        y = self.network(x, conditions, depth, trust).split(list(self.outputs.values()), 1)
        out = dict(zip(self.outputs, y, strict=True))
        image = image + 4 * unit * out["correction"]
        for name, size in units.items():
            gate = 2 * (2 * out[name]).sigmoid() - 1  # tanh, whose own kernel is slower
            image = image.addcmul(gate, seen[name] * size)
        rows, columns = f.shape[2:]
        return pixel_shuffle(image, 2)[..., :rows, :columns], memory + out["memory"]

    def _levels(self, op: ForwardModel) -> list[Level]:
        """From the coarsest on. Those of the last geometry are kept, for a stack's next slice."""
        if self._pyramid[0] != (op.geometry, op.backend):
            every = grids(op.geometry)[::-1]
            usable = [grid for grid in every if grid.cell_in_pixels <= WIDEST_CELL] or every[:1]
            self._pyramid = (op.geometry, op.backend), [Level(g, op.backend) for g in usable]
        return self._pyramid[1]


def _first_image(level: Level, line_integrals: Tensor) -> tuple[Tensor, Tensor]:
    """The object's typical top value, and a rough image in units of it."""
    shape = level.geometry.image_shape
    level, g = level.continued(level.data(line_integrals))
    peak = g.abs().amax(own_axes(g), keepdim=True)
    g = g / torch.where(peak > 0, peak, 1)  # Squares of very small or large data stay finite.
    f = level.update(g)
    for _ in range(2):
        f = f + 0.7 * level.update(g - level.project(f))
    f = cropped(f, shape)
    values = f.abs().flatten(1)
    size = torch.maximum(values.quantile(0.98, 1), values.amax(1) / 3).view_as(peak)
    return size * peak, f / torch.where(size > 0, size, 1)


def _warn_of_divergence(residual: Tensor, g: Tensor) -> None:
    misfit, size = (torch.linalg.vector_norm(each, dim=own_axes(g)) for each in (residual, g))
    if not (misfit <= _DIVERGED * size)[size > 0].all():
        warnings.warn(
            "The network diverged: its result explains the data far worse than an empty image. "
            "Use another model, such as --model tv or --model fbp.",
            Diverged,
            stacklevel=2,
        )


def _without_zingers(residual: Tensor) -> Tensor:
    """A ray that is far brighter than the image explains counts as a little brighter."""
    return residual.maximum(-_ZINGER * residual.detach().abs().mean((-2, -1), keepdim=True))


def _folded(image: Tensor) -> Tensor:
    """Each 2x2 block as four channels."""
    rows, columns = image.shape[2:]
    if rows % 2 or columns % 2:
        image = pad(image, (0, columns % 2, 0, rows % 2), mode="replicate")
    return pixel_unshuffle(image, 2)


def _smoothed(image: Tensor) -> Tensor:
    return avg_pool2d(image, 3, 1, 1, count_include_pad=False)


def _compressed(detail: Tensor) -> Tensor:
    """Linear for faint detail, and like a square root for edges."""
    return detail * (1 + detail.abs()).rsqrt()
