"""Scan geometries, in millimetres and in ASTRA's 2D `parallel` and `fanflat` conventions."""

import dataclasses
import math
import warnings
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lpd.common.errors import LpdError, finite_number, one_of, positive_number, whole_number

MAX_IMAGE_SIDE = 16384
MAX_SINOGRAM_SIDE = 65536
MAX_RAYS = 2**28


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Geometry:
    """What all beams share. The image is centred on the rotation axis, with row 0 on top."""

    beam: ClassVar[str]
    period: ClassVar[float]

    image_shape: tuple[int, ...]
    pixel_size: float
    angles: NDArray[np.float64]
    detector_count: int
    detector_spacing: float
    detector_offset: float

    def __init__(
        self,
        image_shape: tuple[int, ...],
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
            is_new = not isinstance(angles, np.ndarray) or angles.flags.writeable
            if is_new and _look_like_degrees(radians):
                warnings.warn(
                    f"Angles from {radians.min():g} to {radians.max():g} look like degrees, but "
                    "are taken as radians. Use np.radians, or geometry.angle_unit=degrees.",
                    stacklevel=3,
                )
        radians.flags.writeable = False
        return radians

    @property
    def sinogram_shape(self) -> tuple[int, ...]:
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
    def is_curved(self) -> bool:
        return False

    @property
    def outer_edge(self) -> float:
        """How far the detector reaches from the ray through the axis."""
        return self.detector_count * self.detector_spacing / 2 + abs(self.detector_offset)

    @property
    def field_radius(self) -> float:
        return float(self.ray_distances(np.array(self.outer_edge)))

    def field_of_view(self) -> NDArray[np.bool_]:
        """The pixels of a slice that lie within the outermost ray."""
        y, x = (np.arange(side) - (side - 1) / 2 for side in self.image_shape[-2:])
        return np.hypot(x, y[:, None]) * self.pixel_size <= self.field_radius

    def fan_angles(self, positions: NDArray[np.float64] | None = None) -> NDArray[np.float64]:
        """Of the rays to these places on the detector, by default its cells."""
        return np.zeros(self.detector_count if positions is None else positions.shape)

    def ray_distances(self, positions: NDArray[np.float64] | None = None) -> NDArray[np.float64]:
        """How far from the axis those rays pass."""
        return self.detector_positions() if positions is None else positions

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
        if isinstance(self, DivergentBeam):
            centre = centre - self.detector_distance * to_source
            to_source = self.source_distance * to_source
        return np.hstack([to_source, centre, self.detector_spacing * along])

    def arguments(self) -> dict[str, Any]:
        """The constructor's."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON or YAML; `geometry_from_dict` is the inverse."""
        values = {k: list(v) if isinstance(v, tuple) else v for k, v in self.arguments().items()}
        count = len(self.angles)
        is_regular = np.array_equal(self.angles, self._radians(count))
        values["angles"] = count if is_regular else self.angles.tolist()
        return {"beam": self.beam, **values}

    def replace(self, **changes: Any) -> Self:
        return type(self)(**self.arguments() | changes)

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
class DivergentBeam(Geometry):
    """What fan and cone share: a point source, and distances measured from the rotation axis."""

    period = 2 * math.pi

    source_distance: float
    detector_distance: float

    def __init__(
        self,
        image_shape: tuple[int, ...],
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

    def fan_angles(self, positions: NDArray[np.float64] | None = None) -> NDArray[np.float64]:
        positions = self.detector_positions() if positions is None else positions
        ratios = positions / (self.source_distance + self.detector_distance)
        return ratios if self.is_curved else np.arctan(ratios)

    def ray_distances(self, positions: NDArray[np.float64] | None = None) -> NDArray[np.float64]:
        return self.source_distance * np.sin(self.fan_angles(positions))


@dataclass(frozen=True, eq=False, repr=False, init=False)
class FanBeam(DivergentBeam):
    """A point source and a detector, both distances measured from the rotation axis.

    `angles` is a count (midpoints of [0, 2 pi)) or an array in radians. A `curved` detector is an
    arc about the source, and its spacing and offset are lengths along that arc.
    """

    beam = "fan"

    detector: str

    def __init__(
        self,
        image_shape: tuple[int, ...],
        pixel_size: float,
        angles: int | ArrayLike,
        detector_count: int,
        detector_spacing: float,
        source_distance: float,
        detector_distance: float,
        detector_offset: float = 0.0,
        detector: str = "flat",
    ) -> None:
        rays = angles, detector_count, detector_spacing, source_distance, detector_distance
        super().__init__(image_shape, pixel_size, *rays, detector_offset)
        vars(self).update(detector=one_of("detector", detector, ("flat", "curved")))
        if self.is_curved and (angle := self.fan_angles(np.array(self.outer_edge))) > 1.4:
            raise LpdError(
                f"detector_spacing={self.detector_spacing:g} bends the curved detector to "
                f"{np.degrees(angle):.0f} degrees from its middle ray. Give the spacing in mm "
                "along the arc, and check both distances."
            )

    @property
    def is_curved(self) -> bool:
        return self.detector == "curved"

    def arguments(self) -> dict[str, Any]:
        return {k: v for k, v in super().arguments().items() if k != "detector" or self.is_curved}


def _look_like_degrees(angles: NDArray[np.float64]) -> bool:
    """Over two turns; or over one, in round numbers."""
    span = float(np.ptp(angles))
    return span > 4.6 * np.pi or (span > 2 * np.pi and not (4 * angles % 1).any())


def require_geometry(geometry: Any) -> None:
    if not isinstance(geometry, Geometry):
        raise LpdError(f"geometry must be a ParallelBeam, FanBeam or ConeBeam, not {geometry!r}.")
