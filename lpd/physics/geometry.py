"""Scan geometries, in millimetres and in ASTRA's 2D `parallel` and `fanflat` conventions."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lpd.errors import LpdError, finite_number, one_of, positive_number, suggest, whole_number

MAX_IMAGE_SIDE = 16384
MAX_SINOGRAM_SIDE = 65536
MAX_RAYS = 2**28


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Geometry:
    """What both beams share. The image is centred on the rotation axis, with row 0 on top."""

    beam: ClassVar[str]
    period: ClassVar[float]

    image_shape: tuple[int, int]
    pixel_size: float
    angles: NDArray[np.float64]
    detector_count: int
    detector_spacing: float
    detector_offset: float

    def __init__(
        self,
        image_shape: tuple[int, int],
        pixel_size: float,
        angles: int | ArrayLike,
        detector_count: int,
        detector_spacing: float,
        detector_offset: float = 0.0,
    ) -> None:
        if np.ndim(image_shape) != 1 or len(image_shape) != 2:
            raise LpdError(f"image_shape must be (rows, columns), not {image_shape!r}.")
        vars(self).update(
            image_shape=tuple(
                whole_number("image_shape", side, most=MAX_IMAGE_SIDE) for side in image_shape
            ),
            pixel_size=positive_number("pixel_size", pixel_size),
            angles=self._radians(angles),
            detector_count=whole_number("detector_count", detector_count, most=MAX_SINOGRAM_SIDE),
            detector_spacing=positive_number("detector_spacing", detector_spacing),
            detector_offset=finite_number("detector_offset", detector_offset),
        )
        if math.prod(self.sinogram_shape) > MAX_RAYS:
            raise LpdError(f"angles x detector_count is over the limit of {MAX_RAYS} rays.")

    def _radians(self, angles: Any) -> NDArray[np.float64]:
        if np.ndim(angles) == 0:
            count = whole_number("angles", angles, most=MAX_SINOGRAM_SIDE)
            radians = (np.arange(count) + 0.5) * self.period / count
        else:
            try:
                radians = np.asarray(angles).astype(np.float64)
            except (TypeError, ValueError) as error:
                raise LpdError("angles must be a count or a list of radians.") from error
            if radians.ndim != 1 or not 0 < len(radians) <= MAX_SINOGRAM_SIDE:
                raise LpdError(f"angles must be a flat list of 1 to {MAX_SINOGRAM_SIDE} radians.")
            if not np.isfinite(radians).all():
                raise LpdError("angles holds NaN or infinity.")
        radians.flags.writeable = False
        return radians

    @property
    def sinogram_shape(self) -> tuple[int, int]:
        return len(self.angles), self.detector_count

    @property
    def magnification(self) -> float:
        """How much larger the detector sees an object on the axis."""
        return 1.0

    @property
    def cell_in_pixels(self) -> float:
        """The width of a detector cell, as seen on the axis."""
        return self.detector_spacing / self.magnification / self.pixel_size

    @property
    def field_radius(self) -> float:
        """How far from the axis the outermost ray passes."""
        return self.detector_count * self.detector_spacing / 2 + abs(self.detector_offset)

    def field_of_view(self) -> NDArray[np.bool_]:
        """The pixels within `field_radius`."""
        y, x = (np.arange(side) - (side - 1) / 2 for side in self.image_shape[-2:])
        return np.hypot(x, y[:, None]) * self.pixel_size <= self.field_radius

    def fan_angles(self) -> NDArray[np.float64]:
        """Each cell's ray against the one through the axis."""
        return np.zeros(self.detector_count)

    def detector_positions(self) -> NDArray[np.float64]:
        cells = np.arange(self.detector_count) - (self.detector_count - 1) / 2
        return cells * self.detector_spacing + self.detector_offset

    def vectors(self) -> NDArray[np.float64]:
        """One row per view, as ASTRA's `_vec` geometries take them, with y pointing up.

        The columns are the source (or ray direction), the detector centre and one cell's step.
        """
        along = np.stack([np.cos(self.angles), np.sin(self.angles)], axis=1)
        to_source = np.stack([along[:, 1], -along[:, 0]], axis=1)
        centre = self.detector_offset * along
        if isinstance(self, FanBeam):
            centre = centre - self.detector_distance * to_source
            to_source = self.source_distance * to_source
        return np.hstack([to_source, centre, self.detector_spacing * along])

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON or YAML; `geometry_from_dict` is the inverse."""
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        count = len(self.angles)
        is_regular = np.array_equal(self.angles, self._radians(count))
        values["angles"] = count if is_regular else self.angles.tolist()
        values["image_shape"] = list(self.image_shape)
        return {"beam": self.beam, **values}

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def downscaled(self, factor: int) -> Self:
        """The same field of view with `factor` times fewer pixels, views and cells per axis."""
        height, width = self.image_shape
        if height % factor or width % factor:
            raise LpdError(f"data.downscale={factor} must divide the image's {height}x{width}.")
        angles = self.to_dict()["angles"]
        cells = max(1, round(self.detector_count / factor))
        return self.replace(
            image_shape=(height // factor, width // factor),
            pixel_size=self.pixel_size * factor,
            angles=max(1, round(angles / factor)) if isinstance(angles, int) else angles[::factor],
            detector_count=cells,
            detector_spacing=self.detector_spacing * (self.detector_count / cells),
        )

    def refined(self, factor: int) -> Self:
        """The same rays through a finer pixel grid."""
        shape = tuple(side * factor for side in self.image_shape)
        return self.replace(image_shape=shape, pixel_size=self.pixel_size / factor)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Geometry) and self.to_dict() == other.to_dict()

    def __hash__(self) -> int:
        return hash((self.beam, self.image_shape, self.sinogram_shape))

    def __repr__(self) -> str:
        values = self.to_dict() | {"image_shape": self.image_shape}
        listed = ", ".join(f"{key}={value!r}" for key, value in values.items() if key != "beam")
        return f"{type(self).__name__}({listed})"


class ParallelBeam(Geometry):
    """Parallel rays. `angles` is a count (midpoints of [0, pi)) or an array in radians.

    `detector_offset` moves the detector's centre towards its higher cells.
    """

    beam = "parallel"
    period = math.pi


@dataclass(frozen=True, eq=False, repr=False, init=False)
class FanBeam(Geometry):
    """A point source and a flat detector, both distances measured from the rotation axis.

    `angles` is a count (midpoints of [0, 2 pi)) or an array in radians.
    """

    beam = "fan"
    period = 2 * math.pi

    source_distance: float
    detector_distance: float

    def __init__(
        self,
        image_shape: tuple[int, int],
        pixel_size: float,
        angles: int | ArrayLike,
        detector_count: int,
        detector_spacing: float,
        source_distance: float,
        detector_distance: float,
        detector_offset: float = 0.0,
    ) -> None:
        super().__init__(
            image_shape, pixel_size, angles, detector_count, detector_spacing, detector_offset
        )
        vars(self).update(
            source_distance=positive_number("source_distance", source_distance),
            detector_distance=positive_number("detector_distance", detector_distance, or_zero=True),
        )
        radius = math.hypot(*self.image_shape) * self.pixel_size / 2
        if self.source_distance <= radius:
            raise LpdError(
                f"source_distance={self.source_distance:g} puts the source inside the image, "
                f"whose corners are {radius:.1f} mm from the axis. Raise it, or shrink the image."
            )

    @property
    def magnification(self) -> float:
        return 1 + self.detector_distance / self.source_distance

    @property
    def field_radius(self) -> float:
        distance = self.source_distance + self.detector_distance
        return self.source_distance * math.sin(math.atan(super().field_radius / distance))

    def fan_angles(self) -> NDArray[np.float64]:
        distance = self.source_distance + self.detector_distance
        return np.arctan(self.detector_positions() / distance)


BEAMS: dict[str, type[Geometry]] = {"parallel": ParallelBeam, "fan": FanBeam}


def geometry_from_dict(values: dict[str, Any]) -> Geometry:
    values = dict(values)
    kind = BEAMS[one_of("beam", values.pop("beam", None), BEAMS)]
    keys = [field.name for field in dataclasses.fields(kind)]
    for key in values:
        if key not in keys:
            raise LpdError(f"{key} is not a key of a {kind.beam} beam.{suggest(key, keys)}")
    if missing := [key for key in keys if key not in values and key != "detector_offset"]:
        raise LpdError(f"{', '.join(missing)} must be given for a {kind.beam} beam.")
    return kind(**values)
