"""Learned Primal-Dual CT reconstruction.

The names in `__all__` are the public Python interface; submodules are private.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from lpd.common.errors import LpdError
    from lpd.core.forward_model import ForwardModel
    from lpd.core.method import Method, Tuned, Unrolled
    from lpd.core.noise import GaussianNoise, PoissonNoise
    from lpd.core.reconstructor import Reconstructor
    from lpd.core.space import Space
    from lpd.ct.data.ellipses import EllipsesData
    from lpd.ct.data.ellipsoids import EllipsoidsData
    from lpd.ct.data.images import ImagesData
    from lpd.ct.data.lodopab import LodopabData
    from lpd.ct.data.mayo import MayoData
    from lpd.ct.data.pairs import PairsData
    from lpd.ct.data.scan_views import ScanData
    from lpd.ct.data.varied import VariedData
    from lpd.ct.data.volumes import VolumesData
    from lpd.ct.fbp.reconstruction import fbp
    from lpd.ct.geometry import ConeBeam, FanBeam, ParallelBeam, VectorBeam
    from lpd.ct.inference.api import reconstruct_scan
    from lpd.ct.methods.tv_weight import tv
    from lpd.ct.ray_transform import RayTransform
    from lpd.ct.scans.reading import read_scan
    from lpd.ct.scans.scan import Scan
    from lpd.ct.scans.steps import FrameCorrection
    from lpd.io.runs.model_file import save
    from lpd.models import load, new_model
    from lpd.mri.data import MRIData
    from lpd.mri.operator import MRI
    from lpd.pet.data import PETData
    from lpd.pet.operator import PET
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
    "ConeBeam": "ct.geometry",
    "EllipsesData": "ct.data.ellipses",
    "EllipsoidsData": "ct.data.ellipsoids",
    "FanBeam": "ct.geometry",
    "ForwardModel": "core.forward_model",
    "FrameCorrection": "ct.scans.steps",
    "GaussianNoise": "core.noise",
    "ImagesData": "ct.data.images",
    "LodopabData": "ct.data.lodopab",
    "LpdError": "common.errors",
    "MRI": "mri.operator",
    "MRIData": "mri.data",
    "PET": "pet.operator",
    "PETData": "pet.data",
    "MayoData": "ct.data.mayo",
    "Method": "core.method",
    "PairsData": "ct.data.pairs",
    "ParallelBeam": "ct.geometry",
    "PoissonNoise": "core.noise",
    "RayTransform": "ct.ray_transform",
    "ReconstructionModule": "training.module",
    "Reconstructor": "core.reconstructor",
    "Scan": "ct.scans.scan",
    "ScanData": "ct.data.scan_views",
    "Space": "core.space",
    "Tuned": "core.method",
    "Unrolled": "core.method",
    "VariedData": "ct.data.varied",
    "VectorBeam": "ct.geometry",
    "VolumesData": "ct.data.volumes",
    "fbp": "ct.fbp.reconstruction",
    "load": "models",
    "new_model": "models",
    "psnr": "scores.image",
    "read_scan": "ct.scans.reading",
    "reconstruct_scan": "ct.inference.api",
    "save": "io.runs.model_file",
    "ssim": "scores.image",
    "tv": "ct.methods.tv_weight",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'lpd' has no attribute {name!r}")
    return getattr(importlib.import_module(f"lpd.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
