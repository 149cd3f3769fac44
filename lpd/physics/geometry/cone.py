"""The circular cone beam with a flat detector."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lpd.common.errors import LpdError, finite_number, positive_number, whole_number
from lpd.physics.geometry.base import MAX_SINOGRAM_SIDE, binned_count
from lpd.physics.geometry.fan import DivergentBeam, FanBeam


@dataclass(eq=False, repr=False, init=False)
class ConeBeam(DivergentBeam):
    """Images are `(slices, rows, columns)` of cubes, and data `(detector rows, angles, cells)`.

    Slice number and detector row grow together. `detector_spacing` and `detector_offset` are those
    of the cells, or pairs like `detector_shape`: (of the rows, of the cells). `height` is that of
    the volume's centre above the source's orbit.
    """

    beam = projector = "cone"
    is_volume = rays_cross_slices = True
    astra_type = "cone_vec"

    detector_rows: int
    row_spacing: float
    row_offset: float
    height: float

    def __init__(
        self,
        image_shape: tuple[int, int, int],
        pixel_size: float,
        angles: int | ArrayLike,
        detector_shape: tuple[int, int],
        detector_spacing: float | tuple[float, float],
        source_distance: float,
        detector_distance: float,
        detector_offset: float | tuple[float, float] = 0.0,
        height: float = 0.0,
    ) -> None:
        if np.shape(detector_shape) != (2,):
            raise LpdError(f"detector_shape must be (rows, cells), not {detector_shape!r}.")
        row_spacing, spacing = _pair("detector_spacing", detector_spacing, detector_spacing)
        row_offset, offset = _pair("detector_offset", detector_offset, 0.0)
        rows, cells = (
            whole_number("detector_shape", n, most=MAX_SINOGRAM_SIDE) for n in detector_shape
        )
        distances = source_distance, detector_distance
        super().__init__(image_shape, pixel_size, angles, cells, spacing, *distances, offset)
        self.detector_rows = rows
        self.row_spacing = positive_number("detector_spacing", row_spacing)
        self.row_offset = finite_number("detector_offset", row_offset)
        self.height = finite_number("height", height)

    @property
    def detector_shape(self) -> tuple[int, int]:
        return self.detector_rows, self.detector_count

    @property
    def sinogram_shape(self) -> tuple[int, ...]:
        return self.detector_rows, len(self.angles), self.detector_count

    @cached_property
    def fan(self) -> FanBeam:
        """The mid-plane."""
        rays = self.pixel_size, self.angles, self.detector_count, self.detector_spacing
        distances = self.source_distance, self.detector_distance
        return FanBeam(self.image_shape[1:], *rays, *distances, self.detector_offset)

    @property
    def plane(self) -> FanBeam:
        return self.fan

    @property
    def row_in_pixels(self) -> float:
        return self.row_spacing / self.magnification / self.pixel_size

    def row_positions(self) -> NDArray[np.float64]:
        rows = np.arange(self.detector_rows) - (self.detector_rows - 1) / 2
        return rows * self.row_spacing + self.row_offset

    def slice_heights(self) -> NDArray[np.float64]:
        slices = np.arange(self.image_shape[0]) - (self.image_shape[0] - 1) / 2
        return slices * self.pixel_size + self.height

    def cone_angles(self) -> NDArray[np.float64]:
        return self.slice_heights() / self.source_distance

    def rows_that_see(self, slices: range) -> range:
        depth = math.hypot(*self.image_shape[1:]) * self.pixel_size / 2 / self.source_distance
        z = self.slice_heights()[[slices[0], slices[-1]], None] / self.pixel_size
        rows = z / self.row_in_pixels / [1 - depth, 1 + depth]
        rows -= self.row_positions()[0] / self.row_spacing
        first = min(max(math.floor(rows.min()), 0), self.detector_rows - 1)
        return range(first, min(max(math.ceil(rows.max()), first) + 1, self.detector_rows))

    def seeing_all_slices(self) -> tuple[range, Self]:
        slices, count = range(self.image_shape[0]), self.detector_rows
        seeing = self.part(slices, range(-count, 2 * count)).rows_that_see(slices)
        rows = range(min(seeing.start - count, 0), max(seeing.stop - count, count))
        tall = self.part(slices, rows)
        return rows, tall.replace(image_shape=tall.grown(0, np.ones(len(rows), bool)))

    def middle_rows(self, count: int) -> tuple[slice, Self]:
        count, heights = min(count, self.detector_rows), self.row_positions()
        first = int(np.clip(np.abs(heights).argmin() - count // 2, 0, len(heights) - count))
        rows = slice(first, first + count)
        slices = min(self.image_shape[0], math.ceil(count * self.row_in_pixels))
        shape = slices, *self.image_shape[1:]
        return rows, self.replace(
            image_shape=shape, detector_rows=count, row_offset=heights[rows].mean(), height=0.0
        )

    def part(self, slices: range, rows: range) -> Self:
        """These slices as these rows see them. Both may go on past the ends."""
        up = (slices.start + slices.stop - self.image_shape[0]) / 2 * self.pixel_size
        shift = (rows.start + rows.stop - self.detector_rows) / 2 * self.row_spacing
        return self.replace(
            image_shape=(len(slices), *self.image_shape[1:]),
            height=self.height + up,
            detector_rows=len(rows),
            row_offset=self.row_offset + shift,
        )

    def grown(self, margin: int, shadowed_rows: NDArray[np.bool_]) -> tuple[int, ...]:
        slices, *sides = super().grown(margin, shadowed_rows)
        heights = self.row_positions()[shadowed_rows, None] / self.magnification
        if shadowed_rows[[0, -1]].any():  # The object goes on, and rays climb to its far side.
            depth = max(sides) * self.pixel_size / 2 / self.source_distance
            heights = heights * [1 - depth, 1 + depth]
        reach = np.abs(heights - self.height).max(initial=0) / self.pixel_size
        return slices + 2 * max(math.ceil(reach - slices / 2), 0), *sides

    def binned(self, narrowest: float) -> Self:
        rows = binned_count(self.detector_rows, self.row_in_pixels, narrowest)
        spacing = self.row_spacing * (self.detector_rows / rows)
        return super().binned(narrowest).replace(detector_rows=rows, row_spacing=spacing)

    def replace(self, **changes: Any) -> Self:
        """Takes the constructor's arguments, or fields. One number changes the cells' alone."""
        own = self.arguments()
        own["detector_shape"] = (
            changes.pop("detector_rows", self.detector_rows),
            changes.pop("detector_count", self.detector_count),
        )
        for key in ("spacing", "offset"):
            given = changes.pop(f"detector_{key}", getattr(self, f"detector_{key}"))
            of_rows = changes.pop(f"row_{key}", getattr(self, f"row_{key}"))
            own[f"detector_{key}"] = _pair(f"detector_{key}", given, of_rows)
        return type(self)(**own | changes)

    def arguments(self) -> dict[str, Any]:
        spacing, offset = self.detector_spacing, self.detector_offset
        return {
            "image_shape": self.image_shape,
            "pixel_size": self.pixel_size,
            "angles": self.angles,
            "detector_shape": self.detector_shape,
            "detector_spacing": (self.row_spacing, spacing)
            if self.row_spacing != spacing
            else spacing,
            "source_distance": self.source_distance,
            "detector_distance": self.detector_distance,
            "detector_offset": (self.row_offset, offset) if self.row_offset else offset,
        } | ({"height": self.height} if self.height else {})


def _pair(name: str, value: Any, of_rows: Any) -> tuple[Any, Any]:
    if np.shape(value) not in ((), (2,)):
        raise LpdError(f"{name} must be a number, or a pair for (rows, cells), not {value!r}.")
    return tuple(value) if np.ndim(value) else (of_rows, value)
