"""What all geometries whose rays cross the slices answer, from their orbit and grid alone."""

import math
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from lpd.common.array_type import Array
from lpd.common.errors import LpdError
from lpd.ct.geometry.base import Geometry, binned_count
from lpd.ct.geometry.orbit import Orbit, X, Z, centred, dot, length, unit

if TYPE_CHECKING:
    from typing_extensions import TypeIs

_FAR = 1e9  # mm


class VolumeBeam(Geometry):
    """Images are `(slices, rows, columns)` of cubes, and data `(detector rows, views, cells)`."""

    is_volume = rays_cross_slices = True
    centre: tuple[float, ...] = (0.0, 0.0, 0.0)
    detector_rows: int
    row_spacing: float

    @property
    def orbit(self) -> Orbit:
        raise NotImplementedError

    def with_detector(self, shape: tuple[int, int], shift: Any = (0, 0), stretch: Any = 1) -> Self:
        """Another detector, moved by `shift` and grown by `stretch`: pixels, as (rows, cells)."""
        raise NotImplementedError

    @property
    def detector_shape(self) -> tuple[int, int]:
        return self.detector_rows, self.detector_count

    @property
    def sinogram_shape(self) -> tuple[int, ...]:
        return self.detector_rows, len(self.angles), self.detector_count

    @property
    def row_in_pixels(self) -> float:
        return self.row_spacing / self.magnification / self.pixel_size

    @property
    def travels(self) -> bool:
        return self.orbit.travels

    @property
    def is_tilted(self) -> bool:
        return self.orbit.is_tilted

    @property
    def corner_radius(self) -> float:
        return math.hypot(*self.image_shape[1:]) * self.pixel_size / 2

    def slice_heights(self) -> Array:
        heights: Array = centred(self.image_shape[0]) * self.pixel_size + self.centre[2]
        return heights

    def cone_angles(self) -> Array:
        if self.travels or self.is_tilted or not self.is_divergent:
            return np.zeros(1)
        sources = self.orbit.sources
        slopes: Array = (self.slice_heights() - sources[:, 2].mean()) / length(
            sources[:, :2]
        ).mean()
        return slopes

    def require_source_outside(self, advice: str) -> None:
        offsets = self.orbit.sources - self.centre
        is_beside = length(offsets[:, :2]) <= self.corner_radius
        is_level = np.abs(offsets[:, 2]) <= self.image_shape[0] * self.pixel_size / 2
        if self.is_divergent and (is_beside & is_level).any():
            raise LpdError(
                f"In view {(is_beside & is_level).argmax()} the source is inside the volume, whose "
                f"corners are {self.corner_radius:.1f} mm from its middle. {advice}"
            )

    def seeing(self, low: float, high: float, radius: float) -> tuple[range, range]:
        """The rows and the views that see an upright cylinder about the grid's middle."""
        forward = _level_forward(self.orbit)
        aside = np.cross(forward, Z)
        rim = np.stack([forward + aside, forward - aside, aside - forward, -aside - forward], 1)
        rim = radius * rim + [*self.centre[:2], 0]
        _, rows, depths = self.orbit.projected(np.hstack([rim + low * Z, rim + high * Z]))
        rows = rows.round(9) + (self.detector_rows - 1) / 2
        is_all_round = depths.min(1) <= 0  # The source is above a wide plate.
        first = np.where(is_all_round, 0, rows.min(1))
        last = np.where(is_all_round, self.detector_rows, rows.max(1))
        misses = np.maximum(-1 - last, first - self.detector_rows)
        views = np.flatnonzero(misses <= max(misses.min(), 0))
        ends = np.clip([first[views].min(), last[views].max()], 0, self.detector_rows - 1)
        rows_seeing = range(math.floor(ends[0]), math.ceil(ends[1]) + 1)
        every = range(len(self.angles))
        return rows_seeing, range(views[0], views[-1] + 1) if self.travels else every

    def heights_crossed(self, rows: range, views: range, radius: float) -> tuple[float, float]:
        """The lowest and highest of those rays, up to `radius` before and behind the middle."""
        orbit = self.orbit.views(slice(views.start, views.stop))
        half_rows, half_cells = (np.array(self.detector_shape) - 1) / 2
        corners = [
            orbit.middles + (row - half_rows) * orbit.row_steps + cell * orbit.cell_steps
            for row in (rows[0], rows[-1])
            for cell in (-half_cells, half_cells)
        ]
        points = np.stack(corners, 1)
        forward = _level_forward(orbit)[:, None]
        rays = unit(orbit.rays_to(points))
        slopes = rays[..., 2] / np.maximum(dot(rays, forward), 1 / _FAR)
        behind = dot(points - self.centre, forward)
        heights = [points[..., 2] + slopes * (depth - behind) for depth in (-radius, radius)]
        return float(np.min(heights)), float(np.max(heights))

    def rows_that_see(self, slices: range) -> range:
        low, high = self.slice_heights()[[slices[0], slices[-1]]]
        return self.seeing(low, high, self.corner_radius)[0]

    def seeing_all_slices(self) -> tuple[range, Self]:
        slices = range(self.image_shape[0])
        count = self.detector_rows
        if self.travels or self.is_tilted:  # No one row looks along the volume's end.
            return range(count), self
        seeing = self.part(slices, range(-count, 2 * count)).rows_that_see(slices)
        rows = range(min(seeing.start - count, 0), max(seeing.stop - count, count))
        tall = self.part(slices, rows)
        return rows, tall.replace(image_shape=tall.grown(0, np.ones(len(rows), bool)))

    def middle_rows(self, count: int) -> tuple[Any, Self]:
        """A helix keeps its rows and gives up views, so its index is a pair (rows, views)."""
        if self.travels:
            return self._middle_views()
        if self.is_tilted:  # Each slice needs every row.
            return slice(None), self
        count = min(count, self.detector_rows)
        row = self.level_row()
        level = self._level_height()
        first = int(np.clip(math.ceil(row - 0.5001) - count // 2, 0, self.detector_rows - count))
        slices = min(self.image_shape[0], math.ceil(count * self.row_in_pixels))
        part = self.part(range(slices), range(first, first + count))
        return slice(first, first + count), part.replace(centre=(*self.centre[:2], level))

    def level_row(self) -> float:
        """The detector row whose rays stay in one slice, if the orbit is a circle."""
        on_axis = np.tile(self._level_height() * Z, (len(self.angles), 1, 1))
        row = self.orbit.projected(on_axis)[1].mean() + (self.detector_rows - 1) / 2
        return round(float(row), 9)

    def _level_height(self) -> float:
        sources = self.orbit.sources
        return round(float(sources[:, 2].mean()), 9) if self.is_divergent else self.centre[2]

    def _middle_views(self) -> tuple[Any, Self]:
        count = self.image_shape[0]
        half = min(math.ceil(self.orbit.seen_height / self.pixel_size / 4), count // 2)
        slices = range(count // 2 - half, max(count // 2 + half, 1))
        low, high = self.slice_heights()[[slices[0], slices[-1]]]
        _, views = self.seeing(low, high, 0.0)
        index = slice(None), slice(views.start, views.stop)
        return index, self.part(slices, range(self.detector_rows), views)

    def part(self, slices: range, rows: range, views: range | None = None) -> Self:
        """These slices as these rows and views see them. Slices and rows may go past the ends."""
        x, y, z = self.centre
        z += (slices.start + slices.stop - self.image_shape[0]) / 2 * self.pixel_size
        shift = (rows.start + rows.stop - self.detector_rows) / 2
        part = self.replace(image_shape=(len(slices), *self.image_shape[1:]), centre=(x, y, z))
        if views is not None and len(views) < len(self.angles):
            part = part.views(slice(views.start, views.stop))
        return part.with_detector((len(rows), self.detector_count), (shift, 0))

    def grown(self, margin: int, shadowed_rows: Array) -> tuple[int, ...]:
        slices, *sides = super().grown(margin, shadowed_rows)
        rows = np.flatnonzero(shadowed_rows)
        if not len(rows) or abs(self.orbit.axis[2]) < 0.5:
            return slices, *sides
        goes_on = shadowed_rows[[0, -1]].any()  # Then rays climb to the object's far side.
        half_width = max(sides) * self.pixel_size / 2
        if self.is_tilted and not goes_on and self._meet_the_slices(rows[[0, -1]], half_width):
            return slices, *sides  # A flat object's shadow is far taller than it is.
        radius = half_width if goes_on else 0.0
        ends = self.heights_crossed(range(rows[0], rows[-1] + 1), range(len(self.angles)), radius)
        reach = np.abs(np.array(ends) - self.centre[2]).max() / self.pixel_size
        if self.is_tilted:
            reach = min(reach, slices / 2 + max(sides) / 2)
        return slices + 2 * max(math.ceil(round(reach - slices / 2, 6)), 0), *sides

    def _meet_the_slices(self, rows: Array, radius: float) -> bool:
        low, high = self.slice_heights()[[0, -1]]
        every = range(len(self.angles))
        spans = [self.heights_crossed(range(row, row + 1), every, radius) for row in rows]
        return all(lowest <= high and highest >= low for lowest, highest in spans)

    def binned(self, narrowest: float) -> Self:
        rows = binned_count(self.detector_rows, self.row_in_pixels, narrowest)
        cells = binned_count(self.detector_count, self.cell_in_pixels, narrowest)
        return self._divided_into(rows, cells)

    def downscaled(self, factor: int) -> Self:
        if factor == 1:
            return self
        if any(side % factor for side in self.image_shape):
            sides = "x".join(map(str, self.image_shape))
            raise LpdError(f"data.downscale={factor} must divide the volume's {sides}.")
        shape = tuple(side // factor for side in self.image_shape)
        coarse = self.replace(image_shape=shape, pixel_size=self.pixel_size * factor)
        rows, cells = (max(1, round(count / factor)) for count in self.detector_shape)
        return coarse.views(slice(None, None, factor))._divided_into(rows, cells)

    def _divided_into(self, rows: int, cells: int) -> Self:
        stretch = self.detector_rows / rows, self.detector_count / cells
        return self.with_detector((rows, cells), stretch=stretch)


def crosses_slices(geometry: Geometry) -> "TypeIs[VolumeBeam]":
    """`geometry.rays_cross_slices`, in a form that tells a type checker its class."""
    return geometry.rays_cross_slices


def _level_forward(orbit: Orbit) -> Array:
    """Per view, the way that the detector faces, without its climb."""
    level = (orbit.directions if orbit.is_parallel else orbit.normals) * [1, 1, 0]
    return np.where(length(level)[:, None] > 1e-9, unit(level), X)
