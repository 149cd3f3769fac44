"""The fan beam, and what it shares with the cone."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lpd.common.errors import LpdError, one_of, positive_number
from lpd.ct.geometry.base import Geometry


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
        *,
        centre: ArrayLike = (0, 0),
    ) -> None:
        cells = detector_count, detector_spacing, detector_offset
        super().__init__(image_shape, pixel_size, angles, *cells, centre=centre)
        self.source_distance = positive_number("source_distance", source_distance)
        self.detector_distance = positive_number(
            "detector_distance", detector_distance, or_zero=True
        )
        radius = farthest_corner(self)
        if self.source_distance <= radius and self._source_is_level:
            raise LpdError(
                f"source_distance={self.source_distance:g} puts the source inside the image, "
                f"whose corners are {radius:.1f} mm from the axis. Raise it, or shrink the image."
            )

    @property
    def _source_is_level(self) -> bool:
        return True

    def _require_moderate_bend(self) -> None:
        angle = self.fan_angles(np.array(self.outer_edge))
        if self.is_curved and angle > 1.4:
            raise LpdError(
                f"detector_spacing={self.detector_spacing:g} bends the curved detector to "
                f"{np.degrees(angle):.0f} degrees from its middle ray. Give the spacing in mm "
                "along the arc, and check both distances."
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
        angle = min(math.asin(min(radius / self.source_distance, 1)), 1.3)
        distance = self.source_distance + self.detector_distance
        return distance * (angle if self.is_curved else math.tan(angle))

    def vectors(self) -> NDArray[np.float64]:
        to_source, centre, step = np.split(super().vectors(), 3, 1)
        centre = centre - self.detector_distance * to_source
        return np.hstack([self.source_distance * to_source, centre, step])

    def rays(self) -> tuple[NDArray[np.float64], ...]:
        source, across, normal, depth, aside, pitch = self._from_source()
        cells = np.arange(self.detector_count) - (self.detector_count - 1) / 2
        ratios = (aside + cells * pitch) / depth
        if np.ptp(ratios[:, [0, -1]], axis=0).max() < 1e-12:  # All views have the same fan.
            ratios = ratios[0]
        angles = ratios if self.is_curved else np.arctan(ratios)
        x, y = (normal[:, [i]] * np.cos(angles) + across[:, [i]] * np.sin(angles) for i in (0, 1))
        return y, -x, y * source[:, [0]] - x * source[:, [1]]

    def detector_map(self) -> NDArray[np.float64]:
        source, across, normal, depth, aside, pitch = self._from_source()
        origin_depth = -(source * normal).sum(1, keepdims=True)
        slope = -(source * across).sum(1, keepdims=True) / origin_depth  # of the origin's ray
        scale = self.detector_spacing / pitch
        along = scale * depth * (across - slope * normal) / origin_depth
        shift = scale * (depth * slope - aside) + self.detector_offset
        return np.hstack([along, normal / origin_depth, shift])

    def _from_source(self) -> tuple[NDArray[np.float64], ...]:
        """Per view: the source, and unit vectors along the detector and towards it; how far ahead
        and aside its middle is; and the pitch of its cells.
        """
        source, middle, step = np.split(self.vectors(), 3, 1)
        pitch = np.hypot(*step.T)[:, None]
        across = step / pitch
        normal = across[:, ::-1] * [-1, 1]
        depth, aside = (((middle - source) * way).sum(1, keepdims=True) for way in (normal, across))
        return source, across, normal * np.sign(depth), np.abs(depth), aside, pitch


@dataclass(eq=False, repr=False, init=False)
class FanBeam(DivergentBeam):
    """A point source and a detector, both distances measured from the rotation axis.

    `angles` is a count (midpoints of [0, 2 pi)) or an array in radians. A `curved` detector is an
    arc about the source, and its spacing and offset are lengths along that arc.

    Shapes and the other arguments are as for `ParallelBeam`.

    >>> lpd.FanBeam((64, 64), 0.5, 60, 96, 1.0, 100, 100).magnification
    2.0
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
        *,
        centre: ArrayLike = (0, 0),
    ) -> None:
        rays = angles, detector_count, detector_spacing, source_distance, detector_distance
        super().__init__(image_shape, pixel_size, *rays, detector_offset, centre=centre)
        self.detector = one_of("detector", detector, ("flat", "curved"))
        self._require_moderate_bend()

    @property
    def is_curved(self) -> bool:
        return self.detector == "curved"

    def arguments(self) -> dict[str, Any]:
        return {k: v for k, v in super().arguments().items() if k != "detector" or self.is_curved}


def farthest_corner(geometry: Geometry) -> float:
    """How far from the axis the image reaches."""
    half_height, half_width = (side * geometry.pixel_size / 2 for side in geometry.image_shape[-2:])
    return math.hypot(half_width + abs(geometry.centre[0]), half_height + abs(geometry.centre[1]))


def fitting_image(volume: Geometry, source_distance: float) -> dict[str, Any]:
    """A fan's arguments for the volume's slice. Of a plate under the source, for its middle."""
    if farthest_corner(volume) < source_distance:
        shape, centre = volume.image_shape[1:], volume.centre[:2]
        return {"image_shape": shape, "pixel_size": volume.pixel_size, "centre": centre}
    pixel_size = min(volume.pixel_size, source_distance)
    return {"image_shape": (int(source_distance / pixel_size),) * 2, "pixel_size": pixel_size}
