"""The differentiable ray transform."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from lpd.errors import LpdError, one_of
from lpd.physics.backends import Projector
from lpd.physics.backends.choice import BACKENDS, make_projector, require_backend
from lpd.physics.geometry import Geometry

Map = Callable[[Tensor], Tensor]


def as_batch(array: Any, shape: tuple[int, int], what: str) -> Tensor:
    """`(..., *shape)` as `(batch, *shape)`, in float32 unless it is float64."""
    tensor = torch.as_tensor(array)
    if tuple(tensor.shape[-2:]) != shape:
        is_transposed = tuple(tensor.shape[-2:]) == shape[::-1]
        raise LpdError(
            f"The geometry needs {what} of shape (..., {shape[0]}, {shape[1]}), not "
            f"{tuple(tensor.shape)}.{' Swap the last two axes.' if is_transposed else ''}"
        )
    if tensor.is_complex():
        raise LpdError(f"Got {what} of complex numbers. Pass real and imaginary parts separately.")
    return (tensor if tensor.dtype == torch.float64 else tensor.float()).reshape(-1, *shape)


def unbatch(batch: Tensor, like: Any) -> Tensor:
    """Gives a result the leading axes that `as_batch` took from its input."""
    return batch.reshape(*like.shape[:-2], *batch.shape[-2:])


class _LinearMap(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, apply: Map, transpose: Map) -> Tensor:
        ctx.maps = transpose, apply
        return apply(x.detach())

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        return _LinearMap.apply(gradients[0], *ctx.maps), None, None


class RayTransform(nn.Module):
    """Line integrals in mm: `(..., rows, columns)` to `(..., angles, detector)`.

    `backend` is `auto`, `native`, `astra` or `tomosipo`. Results stay on the input's device.
    """

    def __init__(self, geometry: Geometry, backend: str = "auto") -> None:
        super().__init__()
        if not isinstance(geometry, Geometry):
            raise LpdError(f"geometry must be a ParallelBeam or a FanBeam, not {geometry!r}.")
        self.geometry = geometry
        self.backend = one_of("backend", backend, BACKENDS)
        require_backend(backend)
        self._projectors: dict[torch.device, Projector] = {}

    def forward(self, image: Tensor) -> Tensor:
        batch = as_batch(image, self.geometry.image_shape, "an image")
        projector = self._projector(batch.device)
        return unbatch(_LinearMap.apply(batch, projector.project, projector.backproject), image)

    def adjoint(self, sinogram: Tensor) -> Tensor:
        """The plain transpose."""
        batch = as_batch(sinogram, self.geometry.sinogram_shape, "a sinogram")
        projector = self._projector(batch.device)
        return unbatch(_LinearMap.apply(batch, projector.backproject, projector.project), sinogram)

    def _projector(self, device: torch.device) -> Projector:
        if device not in self._projectors:
            self._projectors[device] = make_projector(self.geometry, self.backend, device)
        return self._projectors[device]

    def __getstate__(self) -> dict[str, Any]:
        # ASTRA's handles mean nothing in a copy or in another process.
        return vars(self) | {"_projectors": {}}

    def __repr__(self) -> str:
        return f"RayTransform({self.geometry!r}, backend={self.backend!r})"
