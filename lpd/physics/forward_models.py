"""CT's forward models: line integrals, and the counts before their logarithm."""

import copy
import math
from functools import cached_property

import torch
from torch import Generator, Tensor

from lpd.common.errors import LpdError, positive_number
from lpd.core.forward_model import ForwardModel
from lpd.core.space import Space
from lpd.physics.fbp.filters import filter_sinogram
from lpd.physics.fbp.reconstruction import first_fbp
from lpd.physics.geometry import Geometry, crosses_slices, require_geometry
from lpd.physics.noise import MAX_EXPONENT, Noise, attenuated, post_log
from lpd.physics.projectors.choice import cpu_backend, projects_on_gpu
from lpd.physics.ray_transform import RayTransform


class Linear(ForwardModel):
    """The ray transform over its norm. Measurements are line integrals."""

    name = "linear"
    has_views = True
    may_grow = True  # A method may solve on a larger grid, which holds all that the rays meet.

    def __init__(self, geometry: Geometry, backend: str = "auto") -> None:
        require_geometry(geometry)
        super().__init__(geometry, backend)
        self.ray = RayTransform(geometry, backend)
        self.range = Space(geometry.sinogram_shape)

    @cached_property
    def scale(self) -> float:
        if self.geometry.is_stack:
            return self.of_one_slice.scale
        # Always that of the CPU's projector, so that it is the same on every backend and rank.
        on_cpu = cpu_backend(self.geometry)
        ray = self.ray if self.backend in ("auto", on_cpu) else RayTransform(self.geometry, on_cpu)
        # Power iteration. The leading singular vector is smooth and positive, so a few steps do.
        image = torch.ones(self.geometry.image_shape)
        for _ in range(6):
            image = ray.adjoint(ray(image / image.norm()))
            if not image.any():
                raise LpdError("No ray meets the image. Check geometry.detector_offset.")
        return float(f"{float(image.double().norm()) ** -0.5:.5g}")

    def forward(self, f: Tensor) -> Tensor:
        return self.ray.forward(f) * self.scale

    def adjoint_derivative(self, f: Tensor, h: Tensor) -> Tensor:
        return self.ray.adjoint(h) * self.scale

    def pseudo_inverse(self, g: Tensor, filter: str = "hann", cutoff: float = 1.0) -> Tensor:
        return first_fbp(g / self.scale, self.geometry, filter, cutoff)

    def precondition(self, residual: Tensor) -> Tensor:
        geometry = self.geometry
        # The transpose gives each pixel a weight of pixel area over ray spacing per view.
        weight = geometry.pixel_size**2 * geometry.magnification / geometry.detector_spacing
        if crosses_slices(geometry):
            orbit = geometry.orbit
            weight *= orbit.visible_share / geometry.row_in_pixels / math.cos(orbit.elevation)
        return filter_sinogram(residual, geometry, "ramp", 1.0) / (weight * self.scale**2)

    def measure(self, f: Tensor, noise: Noise, generator: Generator) -> Tensor:
        return noise(self.ray(f), generator)


class BeerLambert(ForwardModel):
    """exp(-mu A f), scaled to a derivative of norm one in air. It measures transmitted fractions.

    `photons` only bounds the logarithm: an empty cell counts as one photon.
    """

    name = "beer_lambert"
    has_views = True

    def __init__(
        self, geometry: Geometry, backend: str = "auto", mu: float = 0.02, photons: float = 1e4
    ) -> None:
        super().__init__(geometry, backend)
        self.mu = positive_number("mu", mu)
        self.photons = positive_number("photons", photons)
        self.linear = Linear(geometry, backend)
        self.range = Space(geometry.sinogram_shape)

    @cached_property
    def scale(self) -> float:
        return self.linear.scale / self.mu

    def forward(self, f: Tensor) -> Tensor:
        exponent = -self.mu * self.linear.ray.forward(f)
        bounded = exponent.clamp(max=MAX_EXPONENT)
        # Past the bound it goes on along its tangent: wild iterates keep a finite gradient.
        return self.scale * bounded.exp() * (1 + (exponent - bounded))

    def adjoint_derivative(self, f: Tensor, h: Tensor) -> Tensor:
        slope = (-self.mu * self.linear.ray(f)).clamp(max=MAX_EXPONENT).exp()
        return -self.mu * self.scale * self.linear.ray.adjoint(slope * h)

    def pseudo_inverse(self, g: Tensor, filter: str = "hann", cutoff: float = 1.0) -> Tensor:
        return first_fbp(self._line_integrals(g), self.geometry, filter, cutoff)

    def linearised(self, g: Tensor) -> tuple[ForwardModel, Tensor]:
        self.linear.scale = self.scale * self.mu
        return self.linear, self._line_integrals(g) * self.linear.scale

    def measure(self, f: Tensor, noise: Noise, generator: Generator) -> Tensor:
        return noise.transmitted(self.linear.ray(f), self.mu, generator)

    def _line_integrals(self, g: Tensor) -> Tensor:
        return post_log(g / self.scale, self.mu, self.photons)


def with_exact_transpose(op: ForwardModel, device: torch.device) -> ForwardModel:
    """`op`, or a copy that projects on the CPU if it would use ASTRA's unmatched GPU pair."""
    rays = [part for part in op.modules() if isinstance(part, RayTransform)]
    if not any(projects_on_gpu(ray.backend, device, ray.geometry) for ray in rays):
        return op
    matched = copy.deepcopy(op)
    matched._subsets.clear()
    for part in matched.modules():
        if isinstance(part, ForwardModel | RayTransform) and part.geometry is not None:
            part.backend = cpu_backend(part.geometry)
    return matched


def as_measured(op: ForwardModel, line_integrals: Tensor) -> Tensor:
    """A scan's data in the form that the model takes."""
    return attenuated(line_integrals, op.mu) if isinstance(op, BeerLambert) else line_integrals
