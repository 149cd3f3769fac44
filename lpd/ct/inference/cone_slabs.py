"""TV or a network on rays that cross slices, in slabs that know nothing of each other.

A slab takes the rows and views that see its slices, and solves for all that their rays cross. Where
rays climb steeply through a large volume, that is more than memory holds. It is then solved on a
coarser grid, whose projection is taken out of the data, except in and near the slab.
"""

import bisect
import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from lpd.ct.extent import cropped
from lpd.ct.geometry import VolumeBeam
from lpd.ct.inference.solvers import Slab, SliceBySlice, picked, span
from lpd.ct.methods.general.pyramid import NARROWEST_CELL, merge_cells
from lpd.ct.ray_transform import RayTransform

_MARGIN = 3  # slices on each side that are seen as fully as the slab's own
_THINNEST = 4 * _MARGIN


class ConeSlabs(SliceBySlice):
    geometry: VolumeBeam

    def usual_thickness(self) -> int:
        return self._all_crossed

    @cached_property
    def _all_crossed(self) -> int:
        return len(self.crossed(Slab(0, *self._everything())))

    def least_thickness(self) -> int:
        return min(_THINNEST, self.usual_thickness())

    def plan(self, slices: range) -> list[Slab]:
        if self.is_whole:
            return [Slab(0, slices, *self._everything()[1:])]
        slabs, first = [], 0

        def slab(count: int) -> Slab:
            its_slices = slices[first : first + count]
            return Slab(first, its_slices, *self.needs(its_slices))

        while first < len(slices):
            left = len(slices) - first
            step = abs(slices.step)
            fewest = math.ceil(min(self.thickness / 4 / step, left))
            if self.is_coarse_outside(slab(fewest)):
                count = math.ceil(self.thickness / 2 / step)  # Thinner margins cost detail.
            else:
                counts = range(fewest + 1, min(left, self.thickness) + 1)
                more = bisect.bisect(counts, False, key=lambda n: self.is_coarse_outside(slab(n)))
                count = fewest + more
            slabs.append(slab(count))
            first += len(slabs[-1].slices)
        return slabs

    @property
    def is_whole(self) -> bool:
        return self.thickness >= self.usual_thickness()

    def needs(self, slices: range) -> tuple[range, range]:
        g = self.geometry
        low, high = g.slice_heights()[[min(slices), max(slices)]]
        margin = _MARGIN * g.pixel_size
        return g.seeing(low - margin, high + margin, self._radius)

    def crossed(self, slab: Slab) -> range:
        """The slab's slices, and all others that its rays meet, also past the volume's ends."""
        g = self.geometry
        wanted = span(slab.slices)
        heights = np.array(g.heights_crossed(slab.rows, slab.views, self._radius))
        slices = (heights - g.slice_heights()[0]) / g.pixel_size
        if g.is_tilted:  # Such rays go on rising. The object is taken for a plate.
            slices = slices.clip(0, g.image_shape[0] - 1)
        first, last = round(slices[0]), round(slices[1])
        return range(min(first, wanted[0]), max(last, wanted[-1]) + 1)

    def is_coarse_outside(self, slab: Slab) -> bool:
        return len(self.crossed(slab)) > self.thickness

    def remarks(self, slabs: list[Slab]) -> list[str]:
        count = sum(len(slab.slices) for slab in slabs if self.is_coarse_outside(slab))
        if not count:
            return []
        is_circle = not (self.geometry.travels or self.geometry.is_tilted)
        where = " far from the mid-plane" if is_circle else ""
        return [
            f"For {count} slices{where}, the rest of the volume is solved on a "
            "coarser grid. That costs detail if views are few; a larger --memory avoids it."
        ]

    def held(self, slab: Slab) -> int:
        return len(self._fine(slab))

    def grid(self, slab: Slab) -> VolumeBeam:
        return self.wide.part(self._fine(slab), slab.rows, slab.views)

    def solve(self, slab: Slab, data: Tensor) -> Tensor:
        if self.is_whole:
            return super().solve(slab, data)[list(slab.slices)]
        grid, data = self.grid(slab), self.within_grid(data)
        if self.is_coarse_outside(slab):
            crossed = self.wide.part(self.crossed(slab), slab.rows, slab.views)
            data = data - self._outside(crossed, grid, data)
        images = self.detailed(self.solved(grid, data, may_grow=False), grid, data)
        return cropped(picked(images, self._fine(slab), slab.slices), self.geometry.image_shape[1:])

    def _outside(self, crossed: VolumeBeam, fine: VolumeBeam, data: Tensor) -> Tensor:
        """The line integrals of what lies above and below the `fine` slices."""
        coarse = crossed.coarser()
        while math.prod(coarse.image_shape) > math.prod(fine.image_shape):
            coarse = coarse.coarser()
        binned = coarse.binned(NARROWEST_CELL)
        merged = merge_cells(data, binned.detector_count).transpose(0, 2)
        merged = merge_cells(merged, binned.detector_rows).transpose(0, 2)
        images = self.solved(binned, merged.contiguous(), may_grow=False)
        reach = fine.image_shape[0] * fine.pixel_size / 2
        beyond = np.abs(coarse.slice_heights() - fine.centre[2]) - reach
        shares = torch.from_numpy((beyond / coarse.pixel_size + 0.5).clip(0, 1)).to(images)
        return RayTransform(coarse, self.backend).forward(images * shares[:, None, None])

    def _fine(self, slab: Slab) -> range:
        crossed, wanted = self.crossed(slab), span(slab.slices)
        if not self.is_coarse_outside(slab):
            return crossed
        margin = (self.thickness - len(wanted)) // 2
        return range(
            max(wanted.start - margin, crossed.start), min(wanted.stop + margin, crossed.stop)
        )

    def _everything(self) -> tuple[range, range, range]:
        g = self.geometry
        return range(g.image_shape[0]), range(g.detector_rows), self.every_view

    @cached_property
    def _radius(self) -> float:
        """The distance from the grid's middle to the object's sides."""
        g = self.wide
        sides = np.array(self.wide.image_shape[1:]) * self.wide.pixel_size
        field = g.field_radius + math.hypot(*g.centre[:2])
        return float(np.clip(field, sides.max() / 2, np.hypot(*sides) / 2))
