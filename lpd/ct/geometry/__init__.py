"""Scan geometries, in millimetres and in ASTRA's conventions: a grid, and views as vectors."""

from lpd.ct.geometry.base import (
    MAX_IMAGE_SIDE,
    MAX_RAYS,
    MAX_SINOGRAM_SIDE,
    Geometry,
    require_geometry,
)
from lpd.ct.geometry.beams import geometry_from_dict, stored_geometry
from lpd.ct.geometry.cone import ConeBeam
from lpd.ct.geometry.fan import DivergentBeam, FanBeam
from lpd.ct.geometry.orbit import Orbit
from lpd.ct.geometry.parallel import ParallelBeam
from lpd.ct.geometry.stack import Stack
from lpd.ct.geometry.vector import VectorBeam
from lpd.ct.geometry.volume import VolumeBeam, crosses_slices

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
    "Stack",
    "VectorBeam",
    "VolumeBeam",
    "crosses_slices",
    "geometry_from_dict",
    "require_geometry",
    "stored_geometry",
]
