"""Any orbit, as twelve numbers a view."""

import math
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from lpd.common.array_type import Array
from lpd.common.errors import LpdError, one_of, positive_number
from lpd.ct.geometry.base import MAX_SINOGRAM_SIDE, Geometry, detector_sides, frozen
from lpd.ct.geometry.fan import FanBeam, fitting_image
from lpd.ct.geometry.orbit import Orbit, dot, length, unit
from lpd.ct.geometry.parallel import ParallelBeam
from lpd.ct.geometry.volume import VolumeBeam

_LONGEST = 1e12  # mm


class VectorBeam(VolumeBeam):
    """Images are `(slices, rows, columns)` of cubes, and data `(detector rows, views, cells)`.

    `vectors` is `(views, 12)` in mm, as in ASTRA's `cone_vec`: the source, the detector's middle,
    the step to the next cell and the step to the next row. x grows with the volume's column, y
    against its row, and z with its slice. With `parallel`, the rays' direction takes the source's
    place. A `curved` detector is a cylinder through its middle column, of that `radius` or by
    default about the source. `centre` is the volume's.

    `angles`, the spacings and the distances are those of the circle that is most like the orbit.

    >>> vectors = [[x, 0, 200, 0, 0, -20, 1, 0, 0, 0, 1, 0] for x in range(-150, 151, 50)]
    >>> lpd.VectorBeam((8, 32, 32), 1.0, vectors, detector_shape=(36, 64)).sinogram_shape
    (36, 7, 64)
    """

    beam = "vectors"

    def __init__(
        self,
        image_shape: tuple[int, int, int],
        pixel_size: float,
        vectors: ArrayLike,
        detector_shape: tuple[int, int],
        *,
        parallel: bool = False,
        detector: str = "flat",
        radius: float | None = None,
        centre: ArrayLike = (0, 0, 0),
    ) -> None:
        rows, cells = detector_sides(detector_shape)
        orbit = _checked(Orbit(_twelve_a_view(vectors), (rows, cells), bool(parallel)))
        self.detector = one_of("detector", detector, ("flat", "curved"))
        if self.detector == "curved":
            orbit = _curved(orbit, radius)
        elif radius is not None:
            raise LpdError("radius is that of a curved detector. Pass detector='curved' with it.")
        self._orbit = orbit
        spacing = float(length(orbit.cell_steps).mean())
        offset = round(-spacing * float(orbit.projected(orbit.aims[:, None])[0].mean()), 9)
        super().__init__(
            image_shape, pixel_size, frozen(orbit.angles), cells, spacing, offset, centre=centre
        )
        self.detector_rows = rows
        self.row_spacing = float(length(orbit.row_steps).mean())
        self.require_source_outside("Check that the vectors are in mm, or shrink the volume.")
        if not orbit.magnification > 0:
            raise LpdError(
                "The origin lies behind the source. Each view's numbers are the source, the "
                "detector's middle, the step to the next cell and the step to the next row."
            )

    @classmethod
    def of(cls, orbit: Orbit, image_shape: Any, pixel_size: float, centre: Any = (0, 0, 0)) -> Self:
        return cls(image_shape, pixel_size, **_orbit_arguments(orbit), centre=centre)

    @property
    def orbit(self) -> Orbit:
        return self._orbit

    @property
    def is_divergent(self) -> bool:  # type: ignore[override]
        return not self.orbit.is_parallel

    @property
    def period(self) -> float:  # type: ignore[override]
        return 2 * math.pi if self.is_divergent or self.is_tilted else math.pi

    @property
    def is_curved(self) -> bool:
        return self.detector == "curved"

    @property
    def magnification(self) -> float:
        return self.orbit.magnification

    @cached_property
    def source_distance(self) -> float:
        if not self.is_divergent:
            return math.inf
        to_detector = dot(self.orbit.middles - self.orbit.sources, self.orbit.normals)
        return float(to_detector.mean()) / self.magnification

    @property
    def detector_distance(self) -> float:
        return self.source_distance * (self.magnification - 1) if self.is_divergent else 0.0

    @cached_property
    def plane(self) -> Geometry:
        """The 2D scan on that circle."""
        cells, spacing, offset = self.detector_count, self.detector_spacing, self.detector_offset
        if not self.is_divergent:
            grid = self.image_shape[1:], self.pixel_size
            return ParallelBeam(*grid, self.angles, cells, spacing, offset, centre=self.centre[:2])
        # A virtual detector may stand before the axis. The same rays then meet one on the axis.
        larger = max(1 / self.magnification, 1)
        return FanBeam(
            **fitting_image(self, self.source_distance),
            angles=self.angles,
            detector_count=cells,
            detector_spacing=spacing * larger,
            source_distance=self.source_distance,
            detector_distance=max(self.detector_distance, 0),
            detector_offset=offset * larger,
            detector=self.detector,
        )

    def fan_angles(self, positions: Array | None = None) -> Array:
        positions = self.detector_positions() if positions is None else positions
        return self.plane.fan_angles(
            positions * self.plane.detector_spacing / self.detector_spacing
        )

    def ray_distances(self, positions: Array | None = None) -> Array:
        if not self.is_divergent:
            return super().ray_distances(positions)
        return self.source_distance * np.sin(self.fan_angles(positions))

    def vectors(self) -> Array:
        return self.orbit.vectors.copy()

    def rays(self) -> tuple[Array, ...]:
        return self.plane.rays()

    def detector_map(self) -> Array:
        return self.plane.detector_map()

    def views(self, chosen: Any) -> Self:
        return self.replace(vectors=self.orbit.vectors[chosen])

    def with_detector(self, shape: tuple[int, int], shift: Any = (0, 0), stretch: Any = 1) -> Self:
        if shape == self.detector_shape and not np.any(shift) and np.all(np.equal(stretch, 1)):
            return self
        orbit = self.orbit.with_detector(shape, np.array(shift), np.broadcast_to(stretch, 2))
        return self.replace(vectors=orbit.vectors, detector_shape=shape)

    def arguments(self) -> dict[str, Any]:
        grid = {"image_shape": self.image_shape, "pixel_size": self.pixel_size}
        centre = {"centre": self.centre} if any(self.centre) else {}
        return grid | _orbit_arguments(self.orbit) | centre

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, VectorBeam):
            return False
        ours, theirs = self.arguments(), other.arguments()
        return np.array_equal(ours.pop("vectors"), theirs.pop("vectors")) and ours == theirs

    __hash__ = Geometry.__hash__


def _orbit_arguments(orbit: Orbit) -> dict[str, Any]:
    arguments: dict[str, Any] = {"vectors": orbit.vectors, "detector_shape": orbit.detector_shape}
    if orbit.is_parallel:
        arguments["parallel"] = True
    if orbit.radius:
        arguments |= {"detector": "curved", "radius": orbit.radius}
    return arguments


def _twelve_a_view(vectors: Any) -> Array:
    try:
        numbers = np.asarray(vectors).astype(np.float64)
    except (TypeError, ValueError) as error:
        raise LpdError("vectors must be numbers, twelve for each view.") from error
    if numbers.shape[1:] not in ((12,), (4, 3)) or not 0 < len(numbers) <= MAX_SINOGRAM_SIDE:
        raise LpdError(
            f"vectors must have shape (views, 12), with 1 to {MAX_SINOGRAM_SIDE} views, not "
            f"{numbers.shape}."
        )
    if not (np.abs(numbers) < _LONGEST).all():
        raise LpdError(f"vectors holds NaN, infinity or a length over {_LONGEST:g} mm.")
    return frozen(numbers.reshape(-1, 12))


def _checked(orbit: Orbit) -> Orbit:
    across, up = unit(orbit.cell_steps), unit(orbit.row_steps)
    is_flawed = np.abs(dot(np.cross(across, up), orbit.directions)) < 0.01
    if is_flawed.any():
        raise LpdError(
            f"In view {is_flawed.argmax()} the rays do not meet the detector: one of its steps is "
            "zero, both are parallel, or the source lies in its plane. Each view's numbers are the "
            "source, the detector's middle, the step to the next cell and the step to the next row."
        )
    return orbit


def _curved(orbit: Orbit, radius: float | None) -> Orbit:
    if orbit.is_parallel:
        raise LpdError("Parallel rays take no curved detector.")
    if radius is None:
        radius = float(dot(orbit.middles - orbit.sources, orbit.normals).mean())
    radius = positive_number("radius", radius)
    angle = orbit.detector_shape[1] * length(orbit.cell_steps).max() / radius / 2
    if angle > 1.4:
        raise LpdError(
            f"A radius of {radius:g} mm bends the detector to {np.degrees(angle):.0f} degrees from "
            "its middle. Check the radius, and the step to the next cell."
        )
    return Orbit(orbit.vectors, orbit.detector_shape, radius=radius)
