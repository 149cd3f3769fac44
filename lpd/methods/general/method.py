"""One network for any geometry. It is ours, not the paper's.

Learned Primal with shared weights and a preconditioned residual, run on each grid of a pyramid
from coarse to fine. No layer sees a sinogram, so none depends on the geometry; and a large image
only adds grids, on each of which the task looks as it did in training.
"""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import (
    avg_pool2d,
    pad,
    pixel_shuffle,
    pixel_unshuffle,
)
from torch.utils.checkpoint import checkpoint

from lpd.common.errors import whole_number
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
from lpd.methods.general.network import ConditionedUNet
from lpd.methods.general.pyramid import WIDEST_CELL, Level, doubled, grids, own_axes
from lpd.physics.forward_models import ForwardModel
from lpd.physics.noise import noise_growth

_CONDITIONS = 64
_PIXELS_AT_ONCE = 2**18


class General(Unrolled):
    name = "general"
    fits_any_geometry = True

    def __init__(
        self,
        iterations: int = 6,
        memory_channels: int = 10,
        width: int = 32,
        weighted: bool = False,
    ) -> None:
        """`iterations` are taken on each grid. `weighted` tells the network which rays to trust."""
        super().__init__(iterations)
        self.n_memory = checked_channels("memory_channels", memory_channels)
        width = whole_number("width", width, most=512)
        self.weighted = bool(weighted)
        inputs, outputs = (n + self.n_memory for n in ((19, 12) if weighted else (14, 8)))
        self.network = ConditionedUNet(inputs, outputs, width, _CONDITIONS)
        self.describe = nn.Sequential(
            nn.Linear(FACTS + 1 + self.iterations, _CONDITIONS),
            nn.SiLU(),
            nn.Linear(_CONDITIONS, _CONDITIONS),
            nn.SiLU(),
        )
        self._pyramid: tuple[Any, list[Level]] = None, []

    def forward(self, op: ForwardModel, g: Tensor) -> Tensor:
        require_finite(g)
        return on_covering_grid(super().forward, *op.linearised(g)) if len(g) else op.blank_image(g)

    def iterates(self, op: ForwardModel, g: Tensor) -> Iterator[State]:
        """Those of the finest grid come last, and have the geometry's shape."""
        op, g = op.linearised(g)
        levels = self._levels(op)
        skipped = grids(op.geometry)[: -len(levels)][::-1]
        with torch.no_grad():
            size, f = _first_image(levels[0], g / op.scale)
        g = g / (op.scale * torch.where(size > 0, size, 1))
        maps = noise_and_sight(levels[0], g.detach())
        growth = noise_growth(g.detach()) if self.weighted else None
        for level in levels:
            shape = level.geometry.image_shape
            f = f if level is levels[0] else doubled(f, shape)
            task = task_on(level, g, maps, growth, is_first=level is levels[0])
            memory = [
                f.new_zeros(len(each.maps), self.n_memory, *each.maps.shape[2:])
                for each in task.slicings
            ]
            for i in range(self.iterations):
                if self.recompute and torch.is_grad_enabled():
                    f, memory, h = checkpoint(self._step, i, task, f, memory, use_reentrant=False)
                else:
                    f, memory, h = self._step(i, task, f, memory)
                image = f * size
                for grid in skipped if level is levels[-1] else ():
                    image = doubled(image, grid.image_shape)
                yield image, h

    def _step(
        self, i: int, task: Task, f: Tensor, memory: list[Tensor]
    ) -> tuple[Tensor, list[Tensor], Tensor]:
        """In a volume, the mean over three slicings lets neighbouring slices help each other."""
        residual = task.g - task.level.project(f)
        u = task.level.update(residual, task.weights)
        if task.mean_weight is not None:
            plain, weighted = u.split(1, 1)
            u = torch.cat([plain, weighted / task.mean_weight - plain], 1)
        pairs = [self._by_slices(i, f, u, *own) for own in zip(task.slicings, memory, strict=True)]
        images, kept = zip(*pairs, strict=True)
        return sum(images[1:], images[0]) / len(images), list(kept), residual

    def _by_slices(
        self, i: int, f: Tensor, u: Tensor, slicing: Slicing, memory: Tensor
    ) -> tuple[Tensor, Tensor]:
        planes = [as_slices(each, slicing.axis) for each in (f, u)]
        f = f.movedim(slicing.axis, -3)
        at_once = max(1, _PIXELS_AT_ONCE // math.prod(f.shape[-2:]))
        parts = (each.split(at_once) for each in (*planes, memory, slicing.maps, slicing.facts))
        results = zip(*(self._refine(i, *part) for part in zip(*parts, strict=True)), strict=True)
        images, memory = (torch.cat(each) if len(each) > 1 else each[0] for each in results)
        return images.reshape(f.shape).movedim(-3, slicing.axis), memory

    def _refine(
        self, i: int, f: Tensor, u: Tensor, memory: Tensor, maps: Tensor, facts: Tensor
    ) -> tuple[Tensor, Tensor]:
        u, by_weight = u[:, :1], u[:, 1:]
        misfit = u.detach().square().mean((1, 2, 3), keepdim=True).sqrt() + 1e-3
        unit = (0.1 * misfit).sqrt()  # Corrections shrink with the misfit, but more slowly.
        with torch.autocast(f.device.type, enabled=False):
            number = torch.eye(self.iterations).to(f)[i].expand(len(f), -1)
            conditions = self.describe(torch.cat([facts, log_scaled(misfit)[:, 0, 0], number], 1))

        image, change = _folded(f + 0.5 * u), _folded(u)
        detail = (image - _smoothed(image.mean(1, keepdim=True))) / unit
        seen = [image, _compressed(detail), change / (2 * misfit), maps[:, :2], memory]
        if self.weighted:
            by_weight = _folded(by_weight)
            seen += [by_weight / misfit, maps[:, 2:]]
        out = self.network(torch.cat(seen, 1), conditions)
        correction, gate, remembered, trust = out.tensor_split([4, 8, 8 + self.n_memory], 1)
        image = image + 4 * unit * correction + gate.tanh() * change
        if self.weighted:
            image = image + trust.tanh() * by_weight
        rows, columns = f.shape[2:]
        return pixel_shuffle(image, 2)[..., :rows, :columns], memory + remembered

    def _levels(self, op: ForwardModel) -> list[Level]:
        """From the coarsest on. Those of the last geometry are kept, for a stack's next slice."""
        if self._pyramid[0] != (op.geometry, op.backend):
            every = grids(op.geometry)[::-1]
            usable = [grid for grid in every if grid.cell_in_pixels <= WIDEST_CELL] or every[:1]
            self._pyramid = (op.geometry, op.backend), [Level(g, op.backend) for g in usable]
        return self._pyramid[1]


def _first_image(level: Level, line_integrals: Tensor) -> tuple[Tensor, Tensor]:
    """The object's typical top value, and a rough image in units of it."""
    g = level.data(line_integrals)
    peak = g.abs().amax(own_axes(g), keepdim=True)
    g = g / torch.where(peak > 0, peak, 1)  # Squares of very small or large data stay finite.
    f = level.update(g)
    for _ in range(2):
        f = f + 0.7 * level.update(g - level.project(f))
    values = f.abs().flatten(1)
    size = torch.maximum(values.quantile(0.98, 1), values.amax(1) / 3).view_as(peak)
    return size * peak, f / torch.where(size > 0, size, 1)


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
