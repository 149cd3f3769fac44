"""Picks the projector for a backend name and a device."""

import importlib
import logging
import os
import shutil
from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from lpd.common.errors import LpdError, first_line
from lpd.ct.geometry import Geometry
from lpd.ct.projectors import Projector
from lpd.ct.projectors.astra import AstraProjector
from lpd.ct.projectors.astra_3d import LONGEST_SIDE, Astra3dProjector
from lpd.ct.projectors.fourier import FourierProjector, suits_fourier
from lpd.ct.projectors.native import native_projector
from lpd.ct.projectors.probe import check_against_native
from lpd.ct.projectors.tomosipo import TomosipoProjector

BACKENDS = ("auto", "native", "fourier", "triton", "astra", "tomosipo")
INSTALL = {
    "astra": "pip install astra-toolbox (on macOS or ARM, conda install astra-toolbox)",
    "tomosipo": "pip install '.[tomosipo]' in lpd's folder",
    "triton": "pip install triton (on Linux; torch's CUDA build brings it)",
}
_MEMBERS = {"astra": "data3d", "tomosipo": "operator", "triton": "jit"}
_probed: set[object] = set()
log = logging.getLogger(__name__)


def import_problem(library: str) -> str | None:
    try:
        module = importlib.import_module(library)
    except (ImportError, OSError) as error:
        return first_line(error)
    if not hasattr(module, _MEMBERS[library]):
        return f"the {library} that Python finds is only a folder or file of that name"
    return None


def astra_has_cuda() -> bool:
    if not torch.cuda.is_available() or import_problem("astra"):
        return False
    return bool(importlib.import_module("astra").use_cuda())


def triton_problem() -> str | None:
    """Why our GPU kernel cannot run here."""
    problem = import_problem("triton")
    if problem:
        return f"Triton cannot be imported ({problem}). Run {INSTALL['triton']}"
    if _triton().IS_INTERPRETED:
        return None
    if not torch.cuda.is_available():
        return "torch finds no GPU. TRITON_INTERPRET=1 runs it on the CPU, slowly"
    if not torch.version.hip and torch.cuda.get_device_capability() < (7, 0):
        return "this GPU is too old for Triton"
    if not any(map(shutil.which, [os.environ["CC"]] if "CC" in os.environ else ["gcc", "clang"])):
        return "Triton needs a C compiler to start kernels. Install gcc"
    return None


def _triton() -> Any:
    return importlib.import_module("lpd.ct.projectors.triton")


def _lacks(backend: str, geometry: Geometry) -> str | None:
    is_cone, is_long = geometry.rays_cross_slices, max(geometry.sinogram_shape) > LONGEST_SIDE
    if backend == "fourier" and geometry.is_divergent:
        return "fan or cone beam"
    if backend == "fourier" and is_cone:
        return "rays that cross slices"
    if backend == "tomosipo" and geometry.is_curved:
        return "curved detector"
    if backend == "astra" and geometry.is_curved and not is_cone:
        return "curved fan"  # Its cylinder's back-projector has a cone's weights.
    if is_long and (backend == "tomosipo" or (backend == "astra" and is_cone)):
        return f"room for more than {LONGEST_SIDE} views, rows or cells"
    if backend == "astra" and is_cone and not astra_has_cuda():
        return "cone beam without a CUDA GPU"
    return None


def require_backend(backend: str, geometry: Geometry) -> None:
    feature = _lacks(backend, geometry)
    if feature:
        raise LpdError(f"operator={backend} has no {feature}. Use auto or native.")
    # Applying a tomosipo operator without CUDA kills the interpreter, so ask first.
    if backend == "tomosipo" and not astra_has_cuda():
        raise LpdError(
            "operator=tomosipo needs a CUDA GPU that both torch and ASTRA can use, and there is "
            "none. Use operator=auto or native (in Python, backend='auto')."
        )
    if backend == "triton" and (problem := triton_problem()):
        raise LpdError(f"operator=triton cannot run: {problem}. Or use operator=auto.")
    if backend in INSTALL and (problem := import_problem(backend)):
        raise LpdError(
            f"operator={backend} cannot be imported ({problem}). "
            f"Run {INSTALL[backend]}, or use operator=native."
        )


def cpu_backend(geometry: Geometry) -> str:
    return "fourier" if suits_fourier(geometry) else "native"


def resolve_backend(
    backend: str, device: torch.device, geometry: Geometry, needs_exact_transpose: bool = False
) -> str:
    is_gpu = device.type == "cuda"
    if backend == "auto" and not is_gpu:
        return cpu_backend(geometry)
    if backend == "auto":
        if not needs_exact_transpose and astra_has_cuda() and not _lacks("astra", geometry):
            return "astra"
    elif not (needs_exact_transpose and _is_astra_on_gpu(backend, device, geometry)):
        return backend
    return cpu_backend(geometry) if triton_problem() else "triton"


def _is_astra_on_gpu(backend: str, device: torch.device, geometry: Geometry) -> bool:
    """That pair's adjoint is only roughly the transpose."""
    if backend == "astra":
        return geometry.rays_cross_slices or (device.type == "cuda" and astra_has_cuda())
    return backend == "tomosipo"


def make_projector(geometry: Geometry, backend: str, device: torch.device) -> Projector:
    chosen = resolve_backend(backend, device, geometry)
    log.debug("operator=%s is %s on %s", backend, chosen, device)
    if chosen == "native":
        return native_projector(geometry)
    if chosen == "fourier":
        return FourierProjector.like_josephs(geometry)
    if chosen == "astra" and not _is_astra_on_gpu(chosen, device, geometry):
        return AstraProjector(geometry, torch.device("cpu"))

    if device.type != "cuda" and not (chosen == "triton" and _triton().IS_INTERPRETED):
        device = torch.device("cuda", torch.cuda.current_device())
    kind = _gpu_projector(chosen, geometry)
    # data=varied has a new geometry at each step, so each kind of rays is probed only once.
    rays = type(geometry), geometry.is_divergent, geometry.is_curved, any(geometry.centre)
    if (kind, device, rays) not in _probed:
        check_against_native(partial(kind, device=device), geometry, chosen)
        _probed.add((kind, device, rays))
    return kind(geometry, device)


def _gpu_projector(backend: str, geometry: Geometry) -> Callable[..., Projector]:
    if backend != "astra":
        return _triton().TritonProjector if backend == "triton" else TomosipoProjector
    is_stackable = not geometry.is_divergent and max(geometry.sinogram_shape) <= LONGEST_SIDE
    return Astra3dProjector if geometry.rays_cross_slices or is_stackable else AstraProjector
