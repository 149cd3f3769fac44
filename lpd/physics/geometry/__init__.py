"""Scan geometries, in millimetres and in ASTRA's `parallel` and `fanflat` conventions."""

from lpd.physics.geometry.base import (
    MAX_IMAGE_SIDE,
    MAX_RAYS,
    MAX_SINOGRAM_SIDE,
    Geometry,
    require_geometry,
)
from lpd.physics.geometry.beams import geometry_from_dict
from lpd.physics.geometry.cone import ConeBeam
from lpd.physics.geometry.fan import DivergentBeam, FanBeam
from lpd.physics.geometry.parallel import ParallelBeam

__all__ = [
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
