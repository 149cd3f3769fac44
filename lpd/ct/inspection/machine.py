"""What lpd will use on this machine, and checks of it against closed forms."""

import shutil
import sys
from collections.abc import Callable

import numpy as np
import psutil
import torch
from torch import Tensor

from lpd.common.devices import cuda_problem
from lpd.common.errors import first_line
from lpd.ct.fbp.reconstruction import fbp
from lpd.ct.geometry import ParallelBeam
from lpd.ct.projectors.choice import astra_has_cuda, triton_problem
from lpd.ct.ray_transform import RayTransform
from lpd.networks import bfloat16
from lpd.networks.conv_block import ConvBlock

CUDA_TORCH = (
    "pip install --force-reinstall torch --index-url https://download.pytorch.org/whl/cu130"
)
_GEOMETRY, _SIGMA = ParallelBeam((48, 48), 1, 60, 72, 1), 5.0
_TOLERANCE = 0.02


def choices() -> dict[str, str]:
    features = torch.cpu.get_capabilities()
    name = features.get("cpu_name") or "unnamed"
    vectors = torch.backends.cpu.get_cpu_capability()
    memory = psutil.virtual_memory().total / 1e9
    return {
        "CPU": f"{name}, {vectors}, {torch.get_num_threads()} threads, {memory:.0f} GB",
        "Device": _device_and_why(),
        "Projector": _projector_and_why(),
        "Convolutions": _convolutions_and_why(),
    }


def _device() -> str:
    return "cpu" if cuda_problem() else "cuda"


def _device_and_why() -> str:
    problem = cuda_problem()
    if problem is None:
        memory = torch.cuda.mem_get_info()[1] / 1e9
        return f"cuda: {torch.cuda.get_device_name()}, {memory:.0f} GB"
    if sys.platform == "darwin":
        return "cpu, as lpd uses no GPUs but NVIDIA's."
    if torch.version.cuda is None:
        card = "For your NVIDIA GPU" if shutil.which("nvidia-smi") else "If there is an NVIDIA GPU"
        return f"cpu, as this build of torch has no CUDA. {card}: {CUDA_TORCH}"
    return f"cpu. A GPU needs an NVIDIA driver for CUDA {torch.version.cuda}, and {problem}."


def _projector_and_why() -> str:
    on_the_cpu = "native, or fourier for large parallel slices"
    if _device() == "cpu":
        return f"{on_the_cpu}: the fastest on a CPU."
    problem = triton_problem()
    exact = f"native, on the CPU, as {problem}" if problem else "triton"
    if astra_has_cuda():
        return f"astra, on the GPU. For an exact transpose, or a geometry that it lacks: {exact}."
    return f"{exact}. ASTRA is missing, or cannot use the GPU."


def _convolutions_and_why() -> str:
    if _device() == "cuda":
        return "torch's, on the GPU."
    if bfloat16.is_fast():
        return "lpd's bfloat16 kernel for large jobs and bf16-mixed; else Winograd's, in float32."
    return "Winograd's, in float32, as this CPU has no AVX-512 BF16."


def _gaussian() -> tuple[Tensor, Tensor]:
    """An image off the centre, and its line integrals."""
    x, y = _GEOMETRY.pixel_positions()
    image = np.exp(-((x - 4) ** 2 + (y[:, None] + 2) ** 2) / (2 * _SIGMA**2))
    middles = 4 * np.cos(_GEOMETRY.angles) - 2 * np.sin(_GEOMETRY.angles)
    misses = _GEOMETRY.detector_positions() - middles[:, None]
    sinogram = np.sqrt(2 * np.pi) * _SIGMA * np.exp(-(misses**2) / (2 * _SIGMA**2))
    return torch.tensor(image).float().to(_device()), torch.tensor(sinogram).float().to(_device())


def _projection() -> tuple[Tensor, Tensor]:
    image, sinogram = _gaussian()
    return RayTransform(_GEOMETRY)(image), sinogram


def _exact_pair() -> tuple[Tensor, Tensor]:
    image, sinogram = _gaussian()
    ray = RayTransform(_GEOMETRY, RayTransform(_GEOMETRY).exact_backend(image.device))
    return (ray.adjoint(sinogram) * image).sum(), sinogram.square().sum()


def _fbp() -> tuple[Tensor, Tensor]:
    image, sinogram = _gaussian()
    return fbp(sinogram, _GEOMETRY, "ramp"), image


@torch.no_grad()
def _convolution() -> tuple[Tensor, Tensor]:
    block = ConvBlock(5, 5, 16)
    x = torch.randn(1, 5, 64, 64)
    result = block.to(_device())(x.to(_device()))
    return result, block.cpu().double()(x.double())


CHECKS = {
    "projection": _projection,
    "transpose": _exact_pair,
    "FBP": _fbp,
    "convolution": _convolution,
}


def problem_of(check: Callable[[], tuple[Tensor, Tensor]]) -> str | None:
    """`check` gives a result, and what it should be."""
    try:
        result, expected = (each.cpu().double() for each in check())
    except Exception as error:  # Whatever it is, the report should have it.
        return f"{type(error).__name__}: {first_line(error)}"
    off = float((result - expected).norm() / expected.norm())
    return None if off < _TOLERANCE else f"it is {off:.0%} off"
