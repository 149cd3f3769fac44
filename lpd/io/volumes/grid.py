"""Where a result's voxels lie, and what their values mean."""

from typing import NamedTuple

import numpy as np

from lpd.common.array_type import Array
from lpd.io.volumes.sixteen_bits import LARGEST, Window


class Grid(NamedTuple):
    shape: tuple[int, ...]  # of an image or a volume
    pixel_size: float
    slice_spacing: float
    window: Window | None = None  # of 16-bit values
    unit: str = "1/mm"  # or HU
    # The first voxel's x, y and z in mm. x grows with the column, and y against the row.
    origin: tuple[float, ...] = (0.0, 0.0, 0.0)
    goes_down: bool = False  # z falls with the slice
    is_mirrored: bool = False  # x, y and z are left-handed in the object

    @property
    def to_lps(self) -> Array:
        """The matrix from (column, row, slice, 1) to mm towards the left, the back and the head.

        That is half a turn about x, which keeps a slice as it looks and puts a frame's top on top.
        """
        to_xyz = np.diag([self.pixel_size, -self.pixel_size, self.slice_step, 1])
        to_xyz[:3, 3] = self.origin
        return np.diag([1, -1, 1 if self.is_mirrored else -1, 1]) @ to_xyz

    @property
    def volume_shape(self) -> tuple[int, ...]:
        """An image counts as one slice."""
        return self.shape if len(self.shape) == 3 else (1, *self.shape)

    @property
    def slice_step(self) -> float:
        return -self.slice_spacing if self.goes_down else self.slice_spacing

    @property
    def corner(self) -> tuple[float, float, float]:
        """The first voxel's place along the columns, rows and slices, each as it is counted."""
        x, y, z = self.origin
        return x, 0.0 - y, 0.0 - z if self.goes_down else z

    @property
    def mrc_row_step(self) -> int:
        """MRC's viewers take columns, rows and sections for right-handed x, y and z."""
        return 1 if np.linalg.det(self.to_lps) > 0 else -1

    @property
    def dtype(self) -> str:
        return "<u2" if self.window else "<f4"

    @property
    def scaling(self) -> tuple[float, float]:
        """A stored number times the first, plus the second, is the value."""
        low, high = self.window or (0, LARGEST)
        return (high - low) / LARGEST, low
