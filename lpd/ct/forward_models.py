"""CT's forward models: line integrals, and the counts before their logarithm."""

import copy
import math
from collections.abc import Callable
from functools import cached_property
from typing import Self

import torch
from torch import Generator, Tensor

from lpd.common.errors import LpdError, positive_number
from lpd.core.filtering import mirror_filtered
from lpd.core.forward_model import ForwardModel
from lpd.core.noise import MAX_EXPONENT, Noise, attenuated, post_log
from lpd.core.space import Space
from lpd.ct.extent import covering, cropped
from lpd.ct.fbp.filters import filter_sinogram
from lpd.ct.fbp.reconstruction import fbp, first_fbp
from lpd.ct.geometry import Geometry, crosses_slices, require_geometry
from lpd.ct.preconditioner import Preconditioner
from lpd.ct.projectors.choice import cpu_backend
from lpd.ct.ray_transform import RayTransform
from lpd.ct.surroundings import without_surroundings


class Linear(ForwardModel):
    """The ray transform over its norm. Measurements are line integrals."""

    name, modality = "linear", "ct"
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

    def best_inverse(self, g: Tensor, filter: str = "hann", cutoff: float = 1.0) -> Tensor:
        return fbp(g / self.scale, self.geometry, filter, cutoff)

    def ramp(self, like: Tensor) -> Tensor:
        rays = self.of_one_slice if self.geometry.is_stack else self
        response = Preconditioner(self.geometry).response.to(like) / self.scale**2
        seeded = torch.Generator().manual_seed(0)
        image = torch.randn(1, 1, *rays.geometry.image_shape, generator=seeded).to(like)
        for _ in range(8):  # Power iteration. TV's dual steps leave room for its shortfall.
            filtered = mirror_filtered(rays(image / image.norm()), response)
            image = rays.adjoint_derivative(image, filtered)
        return response / image.norm()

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

    def unscaled(self) -> Self:
        if "scale" in vars(self):
            return self
        op = copy.copy(self)
        op.scale = 1.0
        return op

    def on_covering_grid(
        self, solve: Callable[[ForwardModel, Tensor], Tensor], g: Tensor
    ) -> Tensor:
        """Solves for each sample on a grid that holds its object, and keeps the part asked for."""
        if not self.may_grow or len(g) == 0:
            return solve(self, g)
        own = self.geometry.image_shape
        grids = [covering(sample[0], self.geometry) for sample in g.detach().cpu().numpy()]
        if all(grid.image_shape == own for grid in grids):
            return solve(self, g)
        images = g.new_empty(len(g), 1, *own)
        for shape, grid in {grid.image_shape: grid for grid in grids}.items():
            chosen = [i for i, each_grid in enumerate(grids) if each_grid.image_shape == shape]
            wide = self.on(grid).unscaled() if self.scale == 1 else self.on(grid)
            data = g[chosen] * (wide.scale / self.scale)
            if shape[-2:] != own[-2:]:
                data = torch.stack([without_surroundings(scan[0], grid) for scan in data])[:, None]
            images[chosen] = cropped(solve(wide, data), own).to(images)
        return images


class BeerLambert(ForwardModel):
    """exp(-mu A f), scaled to a derivative of norm one in air. It measures transmitted fractions.

    `photons` only bounds the logarithm: an empty cell counts as one photon.
    """

    name, modality = "beer_lambert", "ct"
    has_views = is_transmission = True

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

    def best_inverse(self, g: Tensor, filter: str = "hann", cutoff: float = 1.0) -> Tensor:
        return fbp(self._line_integrals(g), self.geometry, filter, cutoff)

    def linearised(self, g: Tensor) -> tuple[ForwardModel, Tensor]:
        self.linear.scale = self.scale * self.mu
        return self.linear, self._line_integrals(g) * self.linear.scale

    def measure(self, f: Tensor, noise: Noise, generator: Generator) -> Tensor:
        return noise.transmitted(self.linear.ray(f), self.mu, generator)

    def _line_integrals(self, g: Tensor) -> Tensor:
        return post_log(g / self.scale, self.mu, self.photons)


def as_measured(op: ForwardModel, line_integrals: Tensor) -> Tensor:
    """A scan's data in the form that the model takes."""
    return attenuated(line_integrals, op.mu) if isinstance(op, BeerLambert) else line_integrals


def as_forward_model(given: ForwardModel | Geometry) -> ForwardModel:
    if not isinstance(given, ForwardModel | Geometry):
        raise LpdError(f"A DataModule takes a geometry or a forward model first, not {given!r}.")
    return Linear(given) if isinstance(given, Geometry) else given


def require_line_integrals(op: ForwardModel | Geometry | None, name: str) -> None:
    if isinstance(op, ForwardModel) and not isinstance(op, Linear):
        raise LpdError(f"data={name} gives line integrals, so it needs forward_model=linear.")
