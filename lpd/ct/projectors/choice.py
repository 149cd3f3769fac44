"""Picks the projector for a backend name and a device."""

import importlib
import logging

import torch

from lpd.common.errors import LpdError, first_line
from lpd.ct.geometry import Geometry
from lpd.ct.projectors import Projector
from lpd.ct.projectors.astra import AstraProjector
from lpd.ct.projectors.astra_3d import Astra3dProjector
from lpd.ct.projectors.fourier import FourierProjector, suits_fourier
from lpd.ct.projectors.native import native_projector
from lpd.ct.projectors.probe import check_against_native
from lpd.ct.projectors.tomosipo import TomosipoProjector

BACKENDS = ("auto", "native", "fourier", "astra", "tomosipo")
INSTALL = {
    "astra": "pip install astra-toolbox (on macOS or ARM, conda install astra-toolbox)",
    "tomosipo": "pip install '.[tomosipo]' in lpd's folder",
}
_probed: set[object] = set()
log = logging.getLogger(__name__)


def import_problem(library: str) -> str | None:
    try:
        module = importlib.import_module(library)
    except (ImportError, OSError) as error:
        return first_line(error)
    if not hasattr(module, "data3d" if library == "astra" else "operator"):
        return f"the {library} that Python finds is only a folder or file of that name"
    return None


def astra_has_cuda() -> bool:
    if not torch.cuda.is_available() or import_problem("astra"):
        return False
    return bool(importlib.import_module("astra").use_cuda())


def _needs_3d(geometry: Geometry) -> bool:
    return geometry.rays_cross_slices or geometry.is_curved


def _lacks(backend: str, geometry: Geometry) -> str | None:
    if backend == "tomosipo" and geometry.is_curved:
        return "curved detector"
    if backend == "fourier" and geometry.is_divergent:
        return "fan or cone beam"
    if backend == "fourier" and geometry.rays_cross_slices:
        return "rays that cross slices"
    if backend == "astra" and _needs_3d(geometry) and not astra_has_cuda():
        return f"{'curved detector' if geometry.is_curved else 'cone beam'} without a CUDA GPU"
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
    problem = import_problem(backend) if backend in INSTALL else None
    if problem:
        raise LpdError(
            f"operator={backend} cannot be imported ({problem}). "
            f"Run {INSTALL[backend]}, or use operator=native."
        )


def cpu_backend(geometry: Geometry) -> str:
    return "fourier" if suits_fourier(geometry) else "native"


def resolve_backend(
    backend: str, device: torch.device, geometry: Geometry, needs_exact_transpose: bool = False
) -> str:
    if needs_exact_transpose and projects_on_gpu(backend, device, geometry):
        return cpu_backend(geometry)
    if backend != "auto":
        return backend
    return "astra" if device.type == "cuda" and astra_has_cuda() else cpu_backend(geometry)


def projects_on_gpu(backend: str, device: torch.device, geometry: Geometry) -> bool:
    """Whether ASTRA's CUDA pair is used, whose adjoint is only roughly the transpose."""
    chosen = resolve_backend(backend, device, geometry)
    if chosen == "astra":
        return _needs_3d(geometry) or (device.type == "cuda" and astra_has_cuda())
    return chosen == "tomosipo"


def make_projector(geometry: Geometry, backend: str, device: torch.device) -> Projector:
    chosen = resolve_backend(backend, device, geometry)
    log.debug("operator=%s is %s on %s", backend, chosen, device)
    if chosen == "native":
        return native_projector(geometry)
    if chosen == "fourier":
        return FourierProjector.like_josephs(geometry)
    if not projects_on_gpu(chosen, device, geometry):
        return AstraProjector(geometry, torch.device("cpu"))

    gpu = device if device.type == "cuda" else torch.device("cuda", torch.cuda.current_device())
    kind: type[AstraProjector | Astra3dProjector] = Astra3dProjector
    if chosen == "tomosipo":
        kind = TomosipoProjector
    elif geometry.is_divergent and not _needs_3d(geometry):
        kind = AstraProjector
    # data=varied has a new geometry at each step, so each kind of rays is probed only once.
    rays = type(geometry), geometry.is_divergent, geometry.is_curved, any(geometry.centre)
    if (kind, gpu, rays) not in _probed:
        check_against_native(lambda small: kind(small, gpu), geometry, chosen)
        _probed.add((kind, gpu, rays))
    return kind(geometry, gpu)
