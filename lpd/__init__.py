"""Learned Primal-Dual CT reconstruction.

The names in `__all__` are the public Python interface; submodules are private.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lpd.errors import LpdError
    from lpd.io.model_file import load, save
    from lpd.methods.base import Method
    from lpd.methods.tv_weight import tv
    from lpd.physics.cone_beam import ConeBeam
    from lpd.physics.filtered_backprojection import fbp
    from lpd.physics.forward_models import ForwardModel
    from lpd.physics.geometry import FanBeam, ParallelBeam
    from lpd.physics.ray_transform import RayTransform
    from lpd.scans.reading import read_scan

__version__ = "0.1.0"
__all__ = [
    "ConeBeam",
    "FanBeam",
    "ForwardModel",
    "LpdError",
    "Method",
    "ParallelBeam",
    "RayTransform",
    "fbp",
    "load",
    "read_scan",
    "save",
    "tv",
]

# Imported on first use, so that `--help` does not wait for torch.
_HOMES = {
    "ConeBeam": "physics.cone_beam",
    "FanBeam": "physics.geometry",
    "ForwardModel": "physics.forward_models",
    "LpdError": "errors",
    "Method": "methods.base",
    "ParallelBeam": "physics.geometry",
    "RayTransform": "physics.ray_transform",
    "fbp": "physics.filtered_backprojection",
    "load": "io.model_file",
    "read_scan": "scans.reading",
    "save": "io.model_file",
    "tv": "methods.tv_weight",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'lpd' has no attribute {name!r}")
    return getattr(importlib.import_module(f"lpd.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
