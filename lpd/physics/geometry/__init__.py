"""Scan geometries, in millimetres and in ASTRA's `parallel` and `fanflat` conventions."""

from lpd.physics.geometry.base import (
    MAX_IMAGE_SIDE,
    MAX_RAYS,
    MAX_SINOGRAM_SIDE,
    DivergentBeam,
    FanBeam,
    Geometry,
    ParallelBeam,
    require_geometry,
)
from lpd.physics.geometry.beams import BEAMS, geometry_from_dict
from lpd.physics.geometry.cone import ConeBeam

__all__ = [
    "BEAMS",
    "MAX_IMAGE_SIDE",
    "MAX_RAYS",
    "MAX_SINOGRAM_SIDE",
    "ConeBeam",
    "DivergentBeam",
    "FanBeam",
    "Geometry",
    "ParallelBeam",
    "geometry_from_dict",
    "require_geometry",
]
