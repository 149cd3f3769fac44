"""Learned Primal-Dual CT reconstruction.

The names in `__all__` are the public Python interface; submodules are private.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lpd.common.errors import LpdError
    from lpd.core.forward_model import ForwardModel
    from lpd.core.space import Space
    from lpd.data.ellipses import EllipsesData
    from lpd.data.ellipsoids import EllipsoidsData
    from lpd.data.images import ImagesData
    from lpd.data.lodopab import LodopabData
    from lpd.data.mayo import MayoData
    from lpd.data.mri import MRIData
    from lpd.data.pairs import PairsData
    from lpd.data.pet import PETData
    from lpd.data.scan_views import ScanData
    from lpd.data.varied import VariedData
    from lpd.data.volumes import VolumesData
    from lpd.inference.api import reconstruct_scan
    from lpd.io.runs.model_file import load, save
    from lpd.methods.base import Method, Tuned, Unrolled
    from lpd.methods.reconstructor import Reconstructor, new_model
    from lpd.methods.tv_weight import tv
    from lpd.physics.fbp.reconstruction import fbp
    from lpd.physics.geometry import ConeBeam, FanBeam, ParallelBeam, VectorBeam
    from lpd.physics.mri import MRI
    from lpd.physics.noise import GaussianNoise, PoissonNoise
    from lpd.physics.pet import PET
    from lpd.physics.ray_transform import RayTransform
    from lpd.scans.reading import read_scan
    from lpd.scans.scan import Scan
    from lpd.scans.steps import FrameCorrection
    from lpd.scores.image import psnr, ssim
    from lpd.training.module import ReconstructionModule

__version__ = "0.4.0"
__all__ = [
    "MRI",
    "PET",
    "ConeBeam",
    "EllipsesData",
    "EllipsoidsData",
    "FanBeam",
    "ForwardModel",
    "FrameCorrection",
    "GaussianNoise",
    "ImagesData",
    "LodopabData",
    "LpdError",
    "MRIData",
    "MayoData",
    "Method",
    "PETData",
    "PairsData",
    "ParallelBeam",
    "PoissonNoise",
    "RayTransform",
    "ReconstructionModule",
    "Reconstructor",
    "Scan",
    "ScanData",
    "Space",
    "Tuned",
    "Unrolled",
    "VariedData",
    "VectorBeam",
    "VolumesData",
    "fbp",
    "load",
    "new_model",
    "psnr",
    "read_scan",
    "reconstruct_scan",
    "save",
    "ssim",
    "tv",
]

# Imported on first use, so that `--help` does not wait for torch.
_HOMES = {
    "ConeBeam": "physics.geometry",
    "EllipsesData": "data.ellipses",
    "EllipsoidsData": "data.ellipsoids",
    "FanBeam": "physics.geometry",
    "ForwardModel": "core.forward_model",
    "FrameCorrection": "scans.steps",
    "GaussianNoise": "physics.noise",
    "ImagesData": "data.images",
    "LodopabData": "data.lodopab",
    "LpdError": "common.errors",
    "MRI": "physics.mri",
    "MRIData": "data.mri",
    "PET": "physics.pet",
    "PETData": "data.pet",
    "MayoData": "data.mayo",
    "Method": "methods.base",
    "PairsData": "data.pairs",
    "ParallelBeam": "physics.geometry",
    "PoissonNoise": "physics.noise",
    "RayTransform": "physics.ray_transform",
    "ReconstructionModule": "training.module",
    "Reconstructor": "methods.reconstructor",
    "Scan": "scans.scan",
    "ScanData": "data.scan_views",
    "Space": "core.space",
    "Tuned": "methods.base",
    "Unrolled": "methods.base",
    "VariedData": "data.varied",
    "VectorBeam": "physics.geometry",
    "VolumesData": "data.volumes",
    "fbp": "physics.fbp.reconstruction",
    "load": "io.runs.model_file",
    "new_model": "methods.reconstructor",
    "psnr": "scores.image",
    "read_scan": "scans.reading",
    "reconstruct_scan": "inference.api",
    "save": "io.runs.model_file",
    "ssim": "scores.image",
    "tv": "methods.tv_weight",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'lpd' has no attribute {name!r}")
    return getattr(importlib.import_module(f"lpd.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
