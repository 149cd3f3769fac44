"""Emission tomography on the ray transform."""

from typing import Any, ClassVar, Self

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d

from lpd.common.errors import LpdError
from lpd.core.expectation import mlem
from lpd.core.forward_model import ForwardModel
from lpd.core.space import Space
from lpd.core.tensors import as_batch
from lpd.ct.fbp.reconstruction import first_fbp
from lpd.ct.geometry import Geometry
from lpd.ct.ray_transform import RayTransform

_FIRST_ITERATIONS = 20


class PET(ForwardModel):
    """`attenuation * A f + background`, the expected counts along each of a geometry's rays.

    For each sample it takes those two, with a number a ray. The attenuation includes the rays'
    efficiency and the scan's length, and the background is scatter and randoms.

    >>> op = lpd.PET(geometry).given(attenuation=torch.ones(30, 46), background=torch.ones(30, 46))
    >>> op(truth[None, None]).allclose(sinogram + 1)
    True
    """

    name, per_sample = "pet", ("attenuation", "background")
    modality = "pet"
    has_views = True
    network_defaults: ClassVar = {"start": "fbp", "gradient_step": 1.0}

    def __init__(self, geometry: Geometry, backend: str = "auto") -> None:
        ray = RayTransform(geometry, backend)
        if geometry.is_stack:
            raise LpdError("PET takes a stack's slices as a batch. Pass the geometry of one.")
        super().__init__(geometry, backend, range=Space(geometry.sinogram_shape))
        self.ray = ray

    def given(self, **tensors: Any) -> Self:
        rays = {name: as_batch(v, self.range.shape, name)[:, None] for name, v in tensors.items()}
        return super().given(**rays)

    def forward(self, f: Tensor) -> Tensor:
        counts: Tensor = self.attenuation.to(f) * self.ray(f) + self.background.to(f)
        return counts

    def adjoint_derivative(self, f: Tensor, h: Tensor) -> Tensor:
        return self.ray.adjoint(self.attenuation.to(h) * h)

    def pseudo_inverse(self, g: Tensor, filter: str = "hann", cutoff: float = 1.0) -> Tensor:
        attenuation = self.attenuation.to(g)
        corrected = torch.where(attenuation > 0, (g - self.background.to(g)) / attenuation, 0)
        return first_fbp(corrected, self.geometry, filter, cutoff)

    def linearised(self, g: Tensor) -> tuple[ForwardModel, Tensor]:
        """Least squares, with each ray weighted by its counts' deviation, and a norm near one."""
        smooth = avg_pool1d(g.flatten(1, -2), 5, 1, 2, count_include_pad=False).view_as(g)
        weights = smooth.clamp(min=1).rsqrt()
        factors = weights * self.attenuation.to(g)
        # No eigenvalue of a matrix of positive entries exceeds its largest row sum.
        sums = self.ray.adjoint(factors.square() * self.ray(g.new_ones(self.domain.shape)))
        norms = sums.amax(tuple(range(1, g.ndim)), keepdim=True).sqrt().clamp(min=1e-30)
        weighted = _Weighted(self.ray, factors / norms, (self, g))
        return weighted, (g - self.background.to(g)) * weights / norms

    def normalised(self, g: Tensor) -> tuple[ForwardModel, Tensor]:
        return self.linearised(g)


class _Weighted(ForwardModel):
    """Its first image is MLEM's, of the `counts` that it was made for."""

    def __init__(self, ray: RayTransform, factors: Tensor, counts: tuple[PET, Tensor]) -> None:
        super().__init__(ray.geometry, ray.backend, range=Space(ray.geometry.sinogram_shape))
        self.ray, self.factors, self.counts = ray, factors, counts

    def forward(self, f: Tensor) -> Tensor:
        return self.factors * self.ray.forward(f)

    def adjoint_derivative(self, f: Tensor, h: Tensor) -> Tensor:
        return self.ray.adjoint(self.factors * h)

    def pseudo_inverse(self, g: Tensor, filter: str = "hann", cutoff: float = 1.0) -> Tensor:
        return mlem(*self.counts, _FIRST_ITERATIONS)

    def subset(self, first: int, count: int) -> Self:
        ray = self.counts[0].subset(first, count).ray
        return type(self)(ray, self.factors[..., first::count, :], self.counts)
