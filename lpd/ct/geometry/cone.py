"""The cone beam on a circle or a helix, about an upright or a tilted axis."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lpd.common.errors import LpdError, finite_number, one_of, positive_number
from lpd.ct.geometry.base import coordinates, detector_sides, frozen
from lpd.ct.geometry.circular import Gantry, helix_heights, sense
from lpd.ct.geometry.fan import DivergentBeam, FanBeam, fitting_image
from lpd.ct.geometry.orbit import Orbit
from lpd.ct.geometry.volume import VolumeBeam

STEEPEST = 78  # degrees, of a tilt or a slant


@dataclass(eq=False, repr=False, init=False)
class ConeBeam(VolumeBeam, DivergentBeam):
    """Images are `(slices, rows, columns)` of cubes, and data `(detector rows, angles, cells)`.

    Slice number and detector row grow together. `detector_spacing` and `detector_offset` are those
    of the cells, or pairs like `detector_shape`: (of the rows, of the cells). `height` is that of
    the volume's centre above the source's orbit, and is the same as the z of `centre`.

    `feed` makes a helix: as the scan goes on, source and detector rise by that many mm a turn,
    and are at height zero in the middle of their travel. `tilt` raises the source out of the plane
    across the axis, as in laminography. `slant` turns the detector about its middle column, with
    its higher cells away from the source. Both are degrees. A `curved` detector is a cylinder
    about the source.

    Lengths are mm, and `angles` is a count over one turn or an array in radians.

    >>> lpd.ConeBeam((16, 32, 32), 1.0, 40, (24, 48), 2.0, 100, 100).sinogram_shape
    (24, 40, 48)
    """

    beam = "cone"
    astra_type = "cone_vec"

    detector_rows: int
    row_spacing: float
    row_offset: float
    height: float
    feed: float
    tilt: float
    slant: float
    detector: str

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
        feed: float = 0.0,
        tilt: float = 0.0,
        slant: float = 0.0,
        detector: str = "flat",
        *,
        centre: ArrayLike = (0, 0),
    ) -> None:
        rows, cells = detector_sides(detector_shape)
        row_spacing, spacing = _pair("detector_spacing", detector_spacing, detector_spacing)
        row_offset, offset = _pair("detector_offset", detector_offset, 0.0)
        self.feed = finite_number("feed", feed)
        self.tilt, self.slant = moderate_angle("tilt", tilt), moderate_angle("slant", slant)
        self.detector = one_of("detector", detector, ("flat", "curved"))
        x, y, z = coordinates(centre, 3)
        if finite_number("height", height) and z not in (0, height):
            raise LpdError("height and the z of centre say the same. Give one of them.")
        self.height = float(height) or z
        rays = angles, cells, spacing, source_distance, detector_distance, offset
        super().__init__(image_shape, pixel_size, *rays, centre=(x, y, self.height))
        self.detector_rows = rows
        self.row_spacing = positive_number("detector_spacing", row_spacing)
        self.row_offset = finite_number("detector_offset", row_offset)
        self._require_moderate_bend()
        if self.tilt:
            self.require_source_outside("Raise source_distance, or shrink the volume.")

    @property
    def _source_is_level(self) -> bool:
        return not self.tilt

    def _look_like_degrees(self, angles: NDArray[np.float64]) -> bool:
        """A helix may go on for many turns in fine, round steps."""
        is_fine = len(angles) > 1 and np.median(np.abs(np.diff(angles))) < 0.9
        return super()._look_like_degrees(angles) and not (self.feed and is_fine)

    @cached_property
    def orbit(self) -> Orbit:
        gantry = Gantry(
            self.detector_shape,
            (self.row_spacing, self.detector_spacing),
            (self.row_offset, self.detector_offset),
            self.source_distance,
            self.detector_distance,
            math.radians(self.tilt),
            math.radians(self.slant),
            self.is_curved,
        )
        return gantry.turned(self.angles, helix_heights(self.angles, self.feed))

    @property
    def is_curved(self) -> bool:
        return self.detector == "curved"

    @cached_property
    def fan(self) -> FanBeam:
        """The mid-plane, of the same scanner with no feed, tilt or slant."""
        return FanBeam(
            **fitting_image(self, self.source_distance),
            angles=self.angles,
            detector_count=self.detector_count,
            detector_spacing=self.detector_spacing,
            source_distance=self.source_distance,
            detector_distance=self.detector_distance,
            detector_offset=self.detector_offset,
            detector=self.detector,
        )

    @property
    def plane(self) -> FanBeam:
        return self.fan

    def row_positions(self) -> NDArray[np.float64]:
        rows = np.arange(self.detector_rows) - (self.detector_rows - 1) / 2
        return rows * self.row_spacing + self.row_offset

    def views(self, chosen: Any) -> Self:
        if not self.feed:
            return super().views(chosen)
        # The middle of the travel moves, and the volume stays where it is.
        angles = self.angles[chosen]
        heights = helix_heights(self.angles, self.feed)[chosen]
        middle = (heights.min() + heights.max()) / 2
        feed = self.feed * sense(self.angles) * sense(angles)
        return self.replace(angles=frozen(angles), feed=feed, height=self.height - middle)

    def with_detector(self, shape: tuple[int, int], shift: Any = (0, 0), stretch: Any = 1) -> Self:
        spacing = np.array([self.row_spacing, self.detector_spacing])
        offset = np.array([self.row_offset, self.detector_offset]) + spacing * shift
        return self.replace(
            detector_shape=shape, detector_spacing=spacing * stretch, detector_offset=offset
        )

    def replace(self, **changes: Any) -> Self:
        """Takes the constructor's arguments, or fields. One number changes the cells' alone."""
        arguments = self.arguments()
        arguments["detector_shape"] = (
            changes.pop("detector_rows", self.detector_rows),
            changes.pop("detector_count", self.detector_count),
        )
        for key in ("spacing", "offset"):
            given = changes.pop(f"detector_{key}", getattr(self, f"detector_{key}"))
            of_rows = changes.pop(f"row_{key}", getattr(self, f"row_{key}"))
            arguments[f"detector_{key}"] = _pair(f"detector_{key}", given, of_rows)
        if np.shape(changes.get("centre", ())) == (3,):
            x, y, height = changes.pop("centre")
            changes.setdefault("height", height)
            if (x, y) != self.centre[:2]:
                changes["centre"] = x, y
        return type(self)(**arguments | changes)

    def arguments(self) -> dict[str, Any]:
        spacing: Any = self.row_spacing, self.detector_spacing
        offset: Any = self.row_offset, self.detector_offset
        arguments = {
            "image_shape": self.image_shape,
            "pixel_size": self.pixel_size,
            "angles": self.angles,
            "detector_shape": self.detector_shape,
            "detector_spacing": spacing if spacing[0] != spacing[1] else spacing[1],
            "source_distance": self.source_distance,
            "detector_distance": self.detector_distance,
            "detector_offset": offset if self.row_offset else offset[1],
        }
        unusual = {
            "height": self.height,
            "feed": self.feed,
            "tilt": self.tilt,
            "slant": self.slant,
            "detector": self.detector if self.is_curved else None,
            "centre": self.centre[:2] if any(self.centre[:2]) else None,
        }
        return arguments | {key: value for key, value in unusual.items() if value}


def moderate_angle(name: str, degrees: float) -> float:
    if abs(finite_number(name, degrees)) > STEEPEST:
        raise LpdError(
            f"{name} must be from -{STEEPEST} to {STEEPEST} degrees, not {degrees:g}. It is 0 for "
            "ordinary CT."
        )
    return float(degrees)


def _pair(name: str, value: Any, of_rows: Any) -> tuple[Any, Any]:
    if np.shape(value) not in ((), (2,)):
        raise LpdError(f"{name} must be a number, or a pair for (rows, cells), not {value!r}.")
    return tuple(value) if np.ndim(value) else (of_rows, value)
