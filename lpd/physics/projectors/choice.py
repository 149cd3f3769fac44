"""Picks the projector for a backend name and a device."""

import importlib
import importlib.util
import logging

import torch

from lpd.common.errors import LpdError, first_line
from lpd.physics.geometry import Geometry
from lpd.physics.projectors import Projector
from lpd.physics.projectors.astra import AstraProjector
from lpd.physics.projectors.fourier import FourierProjector, suits_fourier
from lpd.physics.projectors.native import native_projector
from lpd.physics.projectors.probe import check_against_native
from lpd.physics.projectors.tomosipo import TomosipoProjector

BACKENDS = ("auto", "native", "fourier", "astra", "tomosipo")
_INSTALL = {
    "astra": "pip install astra-toolbox (on macOS or ARM, conda install astra-toolbox)",
    "tomosipo": "pip install '.[tomosipo]' in lpd's folder",
}
log = logging.getLogger(__name__)


def astra_has_cuda() -> bool:
    if not (torch.cuda.is_available() and importlib.util.find_spec("astra")):
        return False
    return bool(importlib.import_module("astra").use_cuda())


def _lacks(backend: str, geometry: Geometry) -> str | None:
    if backend in _INSTALL and geometry.is_curved:
        return "curved detector"
    if backend == "fourier" and geometry.is_divergent:
        return "fan or cone beam"
    if backend == "fourier" and geometry.rays_cross_slices:
        return "rays that cross slices"
    return "cone beam" if backend == "astra" and geometry.rays_cross_slices else None


def require_backend(backend: str, geometry: Geometry) -> None:
    if feature := _lacks(backend, geometry):
        raise LpdError(f"operator={backend} has no {feature}. Use auto or native.")
    # Applying a tomosipo operator without CUDA kills the interpreter, so ask first.
    if backend == "tomosipo" and not astra_has_cuda():
        raise LpdError(
            "operator=tomosipo needs a CUDA GPU that both torch and ASTRA can use, and there is "
            "none. Use operator=auto or native (in Python, backend='auto')."
        )
    if backend in _INSTALL:
        try:
            importlib.import_module(backend)
        except ImportError as error:
            raise LpdError(
                f"operator={backend} cannot be imported ({first_line(error)}). "
                f"Run {_INSTALL[backend]}, or use operator=native."
            ) from error


def cpu_backend(geometry: Geometry) -> str:
    return "fourier" if suits_fourier(geometry) else "native"


def resolve_backend(backend: str, device: torch.device, geometry: Geometry) -> str:
    if backend != "auto":
        return backend
    if device.type == "cuda" and astra_has_cuda():
        best = "tomosipo" if importlib.util.find_spec("tomosipo") else "astra"
        return "native" if _lacks(best, geometry) else best
    return cpu_backend(geometry)


def make_projector(geometry: Geometry, backend: str, device: torch.device) -> Projector:
    chosen = resolve_backend(backend, device, geometry)
    log.debug("operator=%s is %s on %s", backend, chosen, device)
    if chosen == "native":
        return native_projector(geometry)
    if chosen == "fourier":
        return FourierProjector.like_josephs(geometry)
    if chosen == "astra" and not (device.type == "cuda" and astra_has_cuda()):
        return AstraProjector(geometry, torch.device("cpu"))
    gpu = device if device.type == "cuda" else torch.device("cuda", torch.cuda.current_device())
    kind = TomosipoProjector if chosen == "tomosipo" else AstraProjector
    check_against_native(lambda small: kind(small, gpu), geometry, chosen)
    return kind(geometry, gpu)
