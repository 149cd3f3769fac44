"""Forward models: all that a method may know of the physics."""

import copy
import itertools
import math
from functools import cached_property
from typing import Any, Self

import torch
from torch import Generator, Tensor, nn

from lpd.common.errors import LpdError, positive_number
from lpd.common.registry import Registered
from lpd.physics.fbp.filters import filter_sinogram
from lpd.physics.fbp.reconstruction import first_fbp
from lpd.physics.geometry import Geometry, crosses_slices
from lpd.physics.noise import MAX_EXPONENT, Noise, attenuated, post_log
from lpd.physics.projectors.choice import cpu_backend, projects_on_gpu
from lpd.physics.ray_transform import RayTransform


class ForwardModel(Registered, nn.Module):
    """An operator K from images `(batch, 1, rows, columns)` to data `(batch, 1, m, n)`.

    A subclass sets `name` and writes `forward`, whose derivative should have a norm near one.
    The other methods have defaults that suit any linear operator.

    >>> class Halving(lpd.ForwardModel):
    ...     name = "halving"
    ...
    ...     def forward(self, f):
    ...         return 2 * torch.nn.functional.avg_pool2d(f, 2)
    >>> Halving(geometry).data_shape
    (16, 16)
    """

    def __init__(self, geometry: Geometry, backend: str = "auto") -> None:
        super().__init__()
        self.geometry = geometry
        self.backend = backend

    @cached_property
    def scale(self) -> float:
        """Measurements times this are in the units of `forward`."""
        return 1.0

    @cached_property
    def data_shape(self) -> tuple[int, ...]:
        first_tensor = next(itertools.chain(self.parameters(), self.buffers()), torch.empty(0))
        return tuple(
            self(torch.zeros(1, 1, *self.geometry.image_shape, device=first_tensor.device)).shape[
                2:
            ]
        )

    def forward(self, f: Tensor) -> Tensor:
        raise NotImplementedError

    def adjoint_derivative(self, f: Tensor, h: Tensor) -> Tensor:
        """The adjoint of the operator's derivative at `f`, applied to `h`."""
        result: Tensor = torch.func.vjp(self, f)[1](h)[0]
        return result

    def pseudo_inverse(self, g: Tensor, filter: str = "hann", cutoff: float = 1.0) -> Tensor:
        """A first image from data: FBP in CT, and by default the adjoint."""
        return self.adjoint_derivative(self.blank_image(g), g)

    def precondition(self, residual: Tensor) -> Tensor:
        """A filter P for which K* P K is close to the identity."""
        return residual

    def linearised(self, g: Tensor) -> tuple["ForwardModel", Tensor]:
        """A linear model of the same measurement, and the data as it expects them."""
        return self, g

    def measure(self, f: Tensor, noise: Noise, generator: Generator) -> Tensor:
        """A noisy measurement of `f`, before scaling."""
        return noise(self(f) / self.scale, generator)

    def blank_image(self, g: Tensor) -> Tensor:
        return g.new_zeros(len(g), 1, *self.geometry.image_shape)

    def settings(self) -> dict[str, Any]:
        return {k: v for k, v in self.arguments.items() if k not in ("geometry", "backend")}

    def on(self, geometry: Geometry) -> Self:
        """The same model in another geometry."""
        return type(self)(geometry=geometry, backend=self.backend, **self.settings())

    @cached_property
    def of_one_slice(self) -> Self:
        """The model of each slice of a stack."""
        return self.on(self.geometry.plane)


class Linear(ForwardModel):
    """The ray transform over its norm. Measurements are line integrals."""

    name = "linear"
    may_grow = True  # A method may solve on a larger grid, which holds all that the rays meet.

    def __init__(self, geometry: Geometry, backend: str = "auto") -> None:
        super().__init__(geometry, backend)
        self.ray = RayTransform(geometry, backend)
        self.data_shape = geometry.sinogram_shape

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

    def __init__(
        self, geometry: Geometry, backend: str = "auto", mu: float = 0.02, photons: float = 1e4
    ) -> None:
        super().__init__(geometry, backend)
        self.mu = positive_number("mu", mu)
        self.photons = positive_number("photons", photons)
        self.linear = Linear(geometry, backend)
        self.data_shape = geometry.sinogram_shape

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
    for part in matched.modules():
        if isinstance(part, ForwardModel | RayTransform):
            part.backend = cpu_backend(part.geometry)
    return matched


def as_measured(op: ForwardModel, line_integrals: Tensor) -> Tensor:
    """A scan's data in the form that the model takes."""
    return attenuated(line_integrals, op.mu) if isinstance(op, BeerLambert) else line_integrals
