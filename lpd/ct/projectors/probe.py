"""A GPU backend's first-use check: a kernel that goes wrong raises nothing by itself."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from lpd.common.errors import LpdError
from lpd.ct.geometry import Geometry, VectorBeam
from lpd.ct.geometry.circular import Gantry
from lpd.ct.projectors import Projector
from lpd.ct.projectors.native import native_projector

# Kernels differ by a few percent on smooth images; a wrong axis or scale, by far more.
TOLERANCE = 0.1
_OWN_TOLERANCE = 1e-3  # Ours follow the same method.


def check_against_native(
    build: Callable[[Geometry], Projector], geometry: Geometry, name: str
) -> None:
    is_cone = geometry.rays_cross_slices
    small = _small_volume(geometry) if is_cone else _small_plane(geometry)
    y, x = torch.meshgrid(torch.linspace(-1, 1, 40), torch.linspace(-1, 1, 48), indexing="ij")
    images = torch.stack(
        [(-12 * (x - a) ** 2 - 25 * (y - b) ** 2).exp() for a, b in [(0.4, -0.3), (-0.1, 0.5)]]
    )
    if is_cone:
        images = (
            images[:, None] * (-8 * (torch.linspace(-1, 1, 24)[:, None, None] - 0.25) ** 2).exp()
        )
    native, other = native_projector(small), build(small)
    sinograms = native.project(images)
    most = _OWN_TOLERANCE if name == "triton" else TOLERANCE
    _compare(other.project(images), sinograms, f"{name}'s projection", most)
    _compare(other.backproject(sinograms), native.backproject(sinograms), f"{name}'s adjoint", most)


def _small_plane(geometry: Geometry) -> Geometry:
    side = min(geometry.image_shape) * geometry.pixel_size
    # Eleven views, as a geometry may hold more for each than its angle.
    return geometry.views(np.arange(11) % len(geometry.angles)).replace(
        image_shape=(40, 48),
        pixel_size=side / 48,
        angles=np.linspace(0.1, 4.0, 11),
        detector_count=96,
        detector_spacing=side * geometry.magnification / 80,
        detector_offset=side / 20,
        **({"centre": (side / 30, 0)} if any(geometry.centre) else {}),
    )


def _small_volume(geometry: Geometry) -> Geometry:
    """A small scan with the same kind of rays, and no symmetry that hides a swapped axis."""
    source, spacing = (150.0, 1.2) if geometry.is_divergent else (None, 0.6)
    detector = (56, 96), (1.2 * spacing, spacing), (3.0, 2.0)
    gantry = Gantry(*detector, source, 150.0, tilt=0.1, is_curved=geometry.is_curved)
    orbit = gantry.turned(np.linspace(0.1, 4.0, 11), np.linspace(-1, 1, 11))
    return VectorBeam.of(orbit, (24, 40, 48), 1.0, centre=(1, -2, 1))


def _compare(result: Tensor, expected: Tensor, what: str, tolerance: float) -> None:
    error = float((result - expected).norm() / expected.norm())
    if not error < tolerance:
        raise LpdError(
            f"On a small probe, {what} is {error:.1%} off the native projector's. "
            "Check the driver and the library's version, or use another operator."
        )
