"""The fan beam, and what it shares with the cone."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lpd.common.errors import LpdError, one_of, positive_number
from lpd.physics.geometry.base import Geometry


@dataclass(eq=False, repr=False, init=False)
class DivergentBeam(Geometry):
    """What fan and cone share: a point source, and distances measured from the rotation axis."""

    period = 2 * math.pi
    is_divergent = True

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
        self.source_distance = positive_number("source_distance", source_distance)
        self.detector_distance = positive_number(
            "detector_distance", detector_distance, or_zero=True
        )
        radius = math.hypot(*self.image_shape[-2:]) * self.pixel_size / 2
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

    def shadow_edge(self, radius: float) -> float:
        angle = min(math.asin(radius / self.source_distance), 1.3)
        distance = self.source_distance + self.detector_distance
        return distance * (angle if self.is_curved else math.tan(angle))

    def vectors(self) -> NDArray[np.float64]:
        to_source, centre, step = np.split(super().vectors(), 3, 1)
        centre = centre - self.detector_distance * to_source
        return np.hstack([self.source_distance * to_source, centre, step])

    def rays(self) -> tuple[NDArray[np.float64], ...]:
        turned = self.angles[:, None] - self.fan_angles()
        return np.cos(turned), np.sin(turned), self.ray_distances()

    def detector_map(self) -> NDArray[np.float64]:
        cos, sin = np.cos(self.angles), np.sin(self.angles)
        scale, depth = self.magnification, 1 / self.source_distance
        return np.stack([scale * cos, scale * sin, -depth * sin, depth * cos, 0 * cos], 1)


@dataclass(eq=False, repr=False, init=False)
class FanBeam(DivergentBeam):
    """A point source and a detector, both distances measured from the rotation axis.

    `angles` is a count (midpoints of [0, 2 pi)) or an array in radians. A `curved` detector is an
    arc about the source, and its spacing and offset are lengths along that arc.
    """

    beam = "fan"
    astra_type = "fanflat_vec"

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
        self.detector = one_of("detector", detector, ("flat", "curved"))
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
