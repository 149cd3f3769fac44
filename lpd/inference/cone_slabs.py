"""TV or a network on a cone, in slabs that know nothing of each other.

A slab takes the rows that see its slices, and solves for all that those rows cross. Far from the
mid-plane of a large volume, that is more than memory holds. It is then solved on a coarser grid,
whose projection is taken out of the data, except in and near the slab.
"""

import bisect
import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from lpd.common.array_type import Array
from lpd.inference.solvers import Slab, SliceBySlice, picked, span
from lpd.methods.general.pyramid import NARROWEST_CELL, merge_cells
from lpd.physics.extent import cropped
from lpd.physics.geometry import ConeBeam
from lpd.physics.ray_transform import RayTransform

_MARGIN = 3  # slices on each side that are seen as fully as the slab's own
_THINNEST = 4 * _MARGIN


class ConeSlabs(SliceBySlice):
    geometry: ConeBeam

    def usual_thickness(self) -> int:
        return len(self.crossed(Slab(0, *self._everything())))

    def least_thickness(self) -> int:
        return min(_THINNEST, self.usual_thickness())

    def plan(self, slices: range) -> list[Slab]:
        if self.is_whole:
            return [Slab(0, slices, self._everything()[1])]
        slabs, first = [], 0

        def slab(count: int) -> Slab:
            own = slices[first : first + count]
            return Slab(first, own, self.rows(own))

        while left := len(slices) - first:
            counts, step = range(1, left + 1), abs(slices.step)
            count = bisect.bisect(counts, self.thickness, key=lambda n: len(self.crossed(slab(n))))
            if count < min(self.thickness / 4 / step, left):
                count = math.ceil(self.thickness / 2 / step)
            slabs.append(slab(count))
            first += len(slabs[-1].slices)
        return slabs

    @property
    def is_whole(self) -> bool:
        return self.thickness >= self.usual_thickness()

    def rows(self, slices: range) -> range:
        g, own = self.geometry, span(slices)
        ends = g.slice_heights()[[own[0], own[-1]]] + np.array([-1, 1]) * _MARGIN * g.pixel_size
        heights = ends[:, None] * g.magnification / self._near_and_far
        rows = ((heights - g.row_positions()[0]) / g.row_spacing).clip(0, g.detector_rows - 1)
        return range(math.floor(rows.min()), math.ceil(rows.max()) + 1)

    def crossed(self, slab: Slab) -> range:
        """The slab's slices, and all others that its rays meet, also past the volume's ends."""
        g, rows, own = self.geometry, slab.rows, span(slab.slices)
        ends = g.row_positions()[0] + np.array([rows[0], rows[-1]]) * g.row_spacing
        heights = ends[:, None] / g.magnification * self._near_and_far
        slices = (heights - g.slice_heights()[0]) / g.pixel_size
        first, last = round(slices.min()), round(slices.max())
        return range(min(first, own[0]), max(last, own[-1]) + 1)

    def is_coarse_outside(self, slab: Slab) -> bool:
        return len(self.crossed(slab)) > self.thickness

    def remarks(self, slabs: list[Slab]) -> list[str]:
        if not (count := sum(len(slab.slices) for slab in slabs if self.is_coarse_outside(slab))):
            return []
        return [
            f"For {count} slices far from the mid-plane, the rest of the volume is solved on a "
            "coarser grid. That costs detail if views are few; a larger --memory avoids it."
        ]

    def held(self, slab: Slab) -> int:
        return len(self._fine(slab))

    def grid(self, slab: Slab) -> ConeBeam:
        return self.wide.part(self._fine(slab), slab.rows)

    def solve(self, slab: Slab, data: Tensor) -> Tensor:
        if self.is_whole:
            return super().solve(slab, data)[list(slab.slices)]
        grid, data = self.grid(slab), self.within_grid(data)
        if self.is_coarse_outside(slab):
            data = data - self._outside(self.wide.part(self.crossed(slab), slab.rows), grid, data)
        images = self.detailed(self.solved(grid, data, may_grow=False), grid, data)
        return cropped(picked(images, self._fine(slab), slab.slices), self.geometry.image_shape[1:])

    def _outside(self, crossed: ConeBeam, fine: ConeBeam, data: Tensor) -> Tensor:
        """The line integrals of what lies above and below the `fine` slices."""
        coarse = crossed.coarser()
        while math.prod(coarse.image_shape) > math.prod(fine.image_shape):
            coarse = coarse.coarser()
        binned = coarse.binned(NARROWEST_CELL)
        merged = merge_cells(data, binned.detector_count).transpose(0, 2)
        merged = merge_cells(merged, binned.detector_rows).transpose(0, 2)
        images = self.solved(binned, merged.contiguous(), may_grow=False)
        reach = fine.image_shape[0] * fine.pixel_size / 2
        beyond = np.abs(coarse.slice_heights() - fine.height) - reach
        shares = torch.from_numpy((beyond / coarse.pixel_size + 0.5).clip(0, 1)).to(images)
        return RayTransform(coarse, self.backend).forward(images * shares[:, None, None])

    def _fine(self, slab: Slab) -> range:
        crossed, own = self.crossed(slab), span(slab.slices)
        if not self.is_coarse_outside(slab):
            return crossed
        margin = (self.thickness - len(own)) // 2
        return range(max(own.start - margin, crossed.start), min(own.stop + margin, crossed.stop))

    def _everything(self) -> tuple[range, range]:
        return range(self.geometry.image_shape[0]), range(self.geometry.detector_rows)

    @cached_property
    def _near_and_far(self) -> Array:
        """From the source to the object's sides, in distances to the axis."""
        g, sides = self.wide, np.array(self.wide.image_shape[1:]) * self.wide.pixel_size
        radius = np.clip(g.field_radius, sides.max() / 2, np.hypot(*sides) / 2)
        return 1 + np.array([-1, 1]) * radius / g.source_distance
