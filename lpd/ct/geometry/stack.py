"""Neighbouring slices that were each scanned in the same 2D geometry."""

from dataclasses import FrozenInstanceError
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from lpd.common.errors import LpdError, positive_number, whole_number
from lpd.ct.geometry.base import MAX_IMAGE_SIDE, Geometry


class Stack(Geometry):
    """Images are `(slices, rows, columns)` and data `(slices, angles, cells)`.

    Its rays are those of `plane`, which projectors and FBP apply slice by slice.
    """

    is_volume = True

    def __init__(self, plane: Geometry, slices: int, spacing: float | None = None) -> None:
        if plane.is_volume:
            raise LpdError("This geometry is a volume already. Stack a parallel or a fan beam.")
        self._plane = plane
        self.image_shape = whole_number("slices", slices, most=MAX_IMAGE_SIDE), *plane.image_shape
        self.slice_spacing = positive_number(
            "spacing", plane.pixel_size if spacing is None else spacing
        )

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._plane, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if "slice_spacing" in vars(self):
            raise FrozenInstanceError(f"Use geometry.replace({name}=...).")
        super().__setattr__(name, value)

    # The base class has defaults for these, which __getattr__ would never be asked for.
    period = property(lambda self: self.plane.period)
    is_divergent = property(lambda self: self.plane.is_divergent)
    is_curved = property(lambda self: self.plane.is_curved)
    centre = property(lambda self: self.plane.centre)
    magnification = property(lambda self: self.plane.magnification)

    def fan_angles(self, positions: NDArray[np.float64] | None = None) -> NDArray[np.float64]:
        return self.plane.fan_angles(positions)

    def ray_distances(self, positions: NDArray[np.float64] | None = None) -> NDArray[np.float64]:
        return self.plane.ray_distances(positions)

    def vectors(self) -> NDArray[np.float64]:
        return self.plane.vectors()

    def rays(self) -> tuple[NDArray[np.float64], ...]:
        return self.plane.rays()

    def detector_map(self) -> NDArray[np.float64]:
        return self.plane.detector_map()

    @property
    def plane(self) -> Geometry:
        return self._plane

    @property
    def sinogram_shape(self) -> tuple[int, ...]:
        return self.image_shape[0], *self.plane.sinogram_shape

    @property
    def slice_in_pixels(self) -> float:
        return self.slice_spacing / self.pixel_size

    def middle_rows(self, count: int) -> tuple[slice, Self]:
        count = min(count, self.image_shape[0])
        first = (self.image_shape[0] - count) // 2
        return slice(first, first + count), self.replace(image_shape=(count, *self.image_shape[1:]))

    def replace(self, **changes: Any) -> Self:
        """Takes the plane's arguments, with three sides for `image_shape`; and `slice_spacing`."""
        slices, *sides = changes.pop("image_shape", self.image_shape)
        spacing = changes.pop("slice_spacing", self.slice_spacing)
        return type(self)(self.plane.replace(image_shape=sides, **changes), slices, spacing)

    def views(self, chosen: Any) -> Self:
        return type(self)(self.plane.views(chosen), self.image_shape[0], self.slice_spacing)

    def coarser(self) -> Self:
        """It keeps its slices, as each has data of its own."""
        return type(self)(self.plane.coarser(), self.image_shape[0], self.slice_spacing)

    def refined(self, factor: int) -> Self:
        return type(self)(self.plane.refined(factor), self.image_shape[0], self.slice_spacing)

    def to_dict(self) -> dict[str, Any]:
        stack = {"slices": self.image_shape[0], "slice_spacing": self.slice_spacing}
        return self.plane.to_dict() | stack

    def __repr__(self) -> str:
        return f"{self.plane!r}.stacked({self.image_shape[0]}, spacing={self.slice_spacing!r})"


Geometry.stack_type = Stack
