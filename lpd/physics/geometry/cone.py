"""The circular cone beam with a flat detector."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lpd.common.errors import LpdError, finite_number, positive_number, whole_number
from lpd.physics.geometry.base import MAX_IMAGE_SIDE, MAX_SINOGRAM_SIDE, DivergentBeam, FanBeam


@dataclass(frozen=True, eq=False, repr=False, init=False)
class ConeBeam(DivergentBeam):
    """Images are `(slices, rows, columns)` of cubes, and data `(detector rows, angles, cells)`.

    Slice number and detector row grow together. `detector_spacing` and `detector_offset` are those
    of the cells, or pairs like `detector_shape`: (of the rows, of the cells).
    """

    beam = "cone"

    detector_rows: int
    row_spacing: float
    row_offset: float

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
    ) -> None:
        if np.shape(image_shape) != (3,):
            raise LpdError(f"image_shape must be (slices, rows, columns), not {image_shape!r}.")
        if np.shape(detector_shape) != (2,):
            raise LpdError(f"detector_shape must be (rows, cells), not {detector_shape!r}.")
        row_spacing, spacing = _pair("detector_spacing", detector_spacing, detector_spacing)
        row_offset, offset = _pair("detector_offset", detector_offset, 0.0)
        rows, cells = (
            whole_number("detector_shape", n, most=MAX_SINOGRAM_SIDE) for n in detector_shape
        )
        distances = source_distance, detector_distance
        super().__init__(image_shape[1:], pixel_size, angles, cells, spacing, *distances, offset)
        slices = whole_number("image_shape", image_shape[0], most=MAX_IMAGE_SIDE)
        vars(self).update(
            image_shape=(slices, *self.image_shape),
            detector_rows=rows,
            row_spacing=positive_number("detector_spacing", row_spacing),
            row_offset=finite_number("detector_offset", row_offset),
        )

    @property
    def detector_shape(self) -> tuple[int, int]:
        return self.detector_rows, self.detector_count

    @property
    def sinogram_shape(self) -> tuple[int, ...]:
        return vars(self).get("detector_rows", 1), len(self.angles), self.detector_count

    @cached_property
    def fan(self) -> FanBeam:
        """The mid-plane."""
        rays = self.pixel_size, self.angles, self.detector_count, self.detector_spacing
        distances = self.source_distance, self.detector_distance
        return FanBeam(self.image_shape[1:], *rays, *distances, self.detector_offset)

    @property
    def row_in_pixels(self) -> float:
        return self.row_spacing / self.magnification / self.pixel_size

    def row_positions(self) -> NDArray[np.float64]:
        rows = np.arange(self.detector_rows) - (self.detector_rows - 1) / 2
        return rows * self.row_spacing + self.row_offset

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
        }


def _pair(name: str, value: Any, of_rows: Any) -> tuple[Any, Any]:
    if np.shape(value) not in ((), (2,)):
        raise LpdError(f"{name} must be a number, or a pair for (rows, cells), not {value!r}.")
    return tuple(value) if np.ndim(value) else (of_rows, value)
