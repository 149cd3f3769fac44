"""A GPU backend's first-use check: a failed ASTRA projection raises nothing by itself."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from lpd.common.errors import LpdError
from lpd.physics.geometry import Geometry
from lpd.physics.projectors import Projector
from lpd.physics.projectors.native import native_projector

# Kernels differ by a few percent on smooth images; a wrong axis or scale, by far more.
TOLERANCE = 0.1


def check_against_native(
    build: Callable[[Geometry], Projector], geometry: Geometry, name: str
) -> None:
    side = min(geometry.image_shape[-2:]) * geometry.pixel_size
    is_cone = geometry.rays_cross_slices
    cell = side * geometry.magnification / 80
    rows = {"detector_rows": 56, "row_spacing": 1.2 * cell, "row_offset": 3 * cell}
    rows["height"] = side / 48
    # Eleven views, as a geometry may hold more for each than its angle.
    small = geometry.views(np.arange(11) % len(geometry.angles)).replace(
        **(rows if is_cone else {}),
        image_shape=(24, 40, 48) if is_cone else (40, 48),
        pixel_size=side / 48,
        angles=np.linspace(0.1, 4.0, 11),
        detector_count=96,
        detector_spacing=cell,
        detector_offset=side / 20,
    )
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
    _compare(other.project(images), sinograms, f"{name}'s projection")
    _compare(other.backproject(sinograms), native.backproject(sinograms), f"{name}'s adjoint")


def _compare(result: Tensor, expected: Tensor, what: str) -> None:
    error = float((result - expected).norm() / expected.norm())
    if not error < TOLERANCE:
        raise LpdError(
            f"On a small probe, {what} is {error:.0%} off the native projector's. "
            "Check the CUDA driver and the ASTRA version, or use another operator."
        )
