"""The vectors of the usual orbits: a circle or a helix, about an upright or a tilted axis."""

from dataclasses import dataclass, replace

import numpy as np

from lpd.common.array_type import Array
from lpd.ct.geometry.orbit import Orbit, X, Y, Z, dot, length


@dataclass(frozen=True)
class Gantry:
    """Source and detector at angle zero. Pairs are (rows, cells), and angles radians."""

    detector_shape: tuple[int, int]
    spacing: tuple[float, float]
    offset: tuple[float, float]
    source_distance: float | None  # None for parallel rays
    detector_distance: float = 0.0
    tilt: float = 0.0
    slant: float = 0.0
    is_curved: bool = False

    def turned(self, angles: Array, heights: Array | float = 0.0) -> Orbit:
        across = np.cos(self.slant) * X + np.sin(self.slant) * Y
        middle = self.detector_distance * Y + self.offset[1] * across + self.offset[0] * Z
        source = -(self.source_distance or 1.0) * Y
        still = np.array([source, middle, self.spacing[1] * across, self.spacing[0] * Z])
        cos, sin = np.cos(self.tilt), np.sin(self.tilt)
        x, y, z = (still @ np.array([[1, 0, 0], [0, cos, -sin], [0, sin, cos]])).T
        cos, sin = np.cos(angles)[:, None], np.sin(angles)[:, None]
        vectors = np.stack([x * cos - y * sin, x * sin + y * cos, z + 0 * cos], 2)
        vectors[:, 1, 2] += heights
        if self.source_distance is not None:
            vectors[:, 0, 2] += heights
        orbit = Orbit(vectors.reshape(-1, 12), self.detector_shape, self.source_distance is None)
        return bent(orbit) if self.is_curved else orbit


def bent(flat: Orbit, radius: float | None = None) -> Orbit:
    """The detector wrapped on a cylinder that touches it nearest to the source.

    By default the cylinder is about the source.
    """
    to_middle = flat.middles - flat.sources
    pitch = length(flat.cell_steps)
    radius = radius or float(dot(to_middle, flat.normals).mean())
    aside = dot(to_middle, flat.cell_steps) / pitch
    across = flat.cell_steps / pitch[:, None]
    turn = (aside / radius)[:, None]
    touching = flat.middles - aside[:, None] * across
    middles = touching + radius * (np.sin(turn) * across + (np.cos(turn) - 1) * flat.normals)
    steps = pitch[:, None] * (np.cos(turn) * across - np.sin(turn) * flat.normals)
    vectors = np.hstack([flat.sources, middles, steps, flat.row_steps])
    return replace(flat, vectors=vectors, radius=radius)


def helix_heights(angles: Array, feed: float) -> Array:
    """They rise by `feed` a turn as the scan goes on, and are zero in the middle of the travel."""
    heights: Array = feed * sense(angles) * (angles - (angles.min() + angles.max()) / 2) / np.pi / 2
    return heights


def sense(angles: Array) -> int:
    return -1 if angles[-1] < angles[0] else 1
