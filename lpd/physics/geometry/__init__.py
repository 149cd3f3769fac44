"""Scan geometries, in millimetres and in ASTRA's conventions: a grid, and views as vectors."""

from lpd.physics.geometry.base import (
    MAX_IMAGE_SIDE,
    MAX_RAYS,
    MAX_SINOGRAM_SIDE,
    Geometry,
    require_geometry,
)
from lpd.physics.geometry.beams import geometry_from_dict, stored_geometry
from lpd.physics.geometry.cone import ConeBeam
from lpd.physics.geometry.fan import DivergentBeam, FanBeam
from lpd.physics.geometry.orbit import Orbit
from lpd.physics.geometry.parallel import ParallelBeam
from lpd.physics.geometry.vector import VectorBeam
from lpd.physics.geometry.volume import VolumeBeam, crosses_slices

__all__ = [
    "MAX_IMAGE_SIDE",
    "MAX_RAYS",
    "MAX_SINOGRAM_SIDE",
    "ConeBeam",
    "DivergentBeam",
    "FanBeam",
    "Geometry",
    "Orbit",
    "ParallelBeam",
    "VectorBeam",
    "VolumeBeam",
    "crosses_slices",
    "geometry_from_dict",
    "require_geometry",
    "stored_geometry",
]
