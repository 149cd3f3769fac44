"""The differentiable ray transform."""

import functools
import itertools
import json
import weakref
from typing import Any

import torch
from torch import Tensor, nn

from lpd.common.errors import one_of
from lpd.core.tensors import as_batch, unbatch
from lpd.ct.geometry import Geometry, require_geometry, stored_geometry
from lpd.ct.projectors import Projector
from lpd.ct.projectors.choice import BACKENDS, make_projector, require_backend, resolve_backend

# A compiled graph can hold a text, but not a projector. An exported one holds the geometry.
_NUMBERED: "weakref.WeakValueDictionary[str, RayTransform]" = weakref.WeakValueDictionary()
_numbers = itertools.count()


class RayTransform(nn.Module):
    """Line integrals in mm: `(..., *image_shape)` to `(..., *sinogram_shape)`.

    `backend` is auto, native, fourier, triton, astra or tomosipo. Results stay on the input's
    device.

    It is differentiable, and `adjoint(sinogram)` is its transpose. An image of attenuation per mm
    gives line integrals without a unit.

    >>> A = lpd.RayTransform(geometry)
    >>> A(truth).shape, A.adjoint(A(truth)).shape
    (torch.Size([30, 46]), torch.Size([32, 32]))
    """

    def __init__(self, geometry: Geometry, backend: str = "auto") -> None:
        super().__init__()
        require_geometry(geometry)
        self.geometry = geometry
        self.backend = one_of("backend", backend, BACKENDS)
        require_backend(backend, geometry)
        self._enrol()

    def forward(self, image: Tensor) -> Tensor:
        return unbatch(self._traced(as_batch(image, self._shapes[0], "an image"), False), image)

    def adjoint(self, sinogram: Tensor) -> Tensor:
        """The plain transpose."""
        batch = as_batch(sinogram, self._shapes[1], "a sinogram")
        return unbatch(self._traced(batch, True), sinogram)

    def exact_backend(self, device: torch.device) -> str:
        """Its own backend, unless that one's adjoint is only roughly the transpose there."""
        exact = resolve_backend(self.backend, device, self.geometry, needs_exact_transpose=True)
        is_own = exact == resolve_backend(self.backend, device, self.geometry)
        return self.backend if is_own else exact

    def _traced(self, batch: Tensor, transposed: bool) -> Tensor:
        # The compiler takes no function with forward derivatives, and torch.func no operator.
        if torch.compiler.is_compiling():
            shape = list(self._shapes[0 if transposed else 1])
            key = self._description() if torch.compiler.is_exporting() else self._number
            result: Tensor = _operator(batch, key, transposed, shape)
            return result
        return _LinearMap.apply(batch, self, transposed)

    def _computed(self, batch: Tensor, transposed: bool) -> Tensor:
        rays = self.geometry.plane if self.geometry.is_stack else self.geometry
        if batch.device not in self._projectors:
            self._projectors[batch.device] = make_projector(rays, self.backend, batch.device)
        projector = self._projectors[batch.device]
        apply = projector.backproject if transposed else projector.project
        result = apply(batch.detach().flatten(0, -1 - len(rays.image_shape)))
        if rays is self.geometry:
            return result
        # Autograd forbids changing a view that a custom function returns.
        return result.reshape(len(batch), *self._shapes[0 if transposed else 1]).detach()

    def _description(self) -> str:
        return json.dumps([self.geometry.to_dict(), self.backend])

    # As torch.compiler.assume_constant_result, which is slow to import. torch 2.11 traces it.
    _description._dynamo_marked_constant = True  # type: ignore[attr-defined]

    def _enrol(self) -> None:
        self._projectors: dict[torch.device, Projector] = {}
        self._shapes = self.geometry.image_shape, self.geometry.sinogram_shape
        self._number = str(next(_numbers))
        _NUMBERED[self._number] = self

    def __getstate__(self) -> dict[str, Any]:
        # ASTRA's handles mean nothing in a copy or in another process.
        return vars(self) | {"_projectors": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._enrol()

    def __repr__(self) -> str:
        return f"RayTransform({self.geometry!r}, backend={self.backend!r})"


class _LinearMap(torch.autograd.Function):
    @staticmethod
    def forward(x: Tensor, ray: RayTransform, transposed: bool) -> Tensor:
        return ray._computed(x, transposed)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        _, ctx.ray, ctx.transposed = inputs

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        return _LinearMap.apply(gradients[0], ctx.ray, not ctx.transposed), None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Any:
        return _LinearMap.apply(tangents[0], ctx.ray, ctx.transposed)

    @staticmethod
    def vmap(info: Any, in_dims: Any, *inputs: Any) -> tuple[Tensor, int]:
        x = inputs[0].movedim(in_dims[0], 0)
        return _LinearMap.apply(x.flatten(0, 1), *inputs[1:]).unflatten(0, x.shape[:2]), 0


@torch.library.custom_op("lpd::ray_transform", mutates_args=())
def _operator(x: Tensor, key: str, transposed: bool, shape: list[int]) -> Tensor:
    ray = _NUMBERED[key] if key.isdecimal() else _described(key)
    return ray._computed(x, transposed)


@functools.lru_cache(maxsize=16)
def _described(description: str) -> RayTransform:
    geometry, backend = json.loads(description)
    return RayTransform(stored_geometry(geometry), backend)


def _remember(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
    x, key, transposed, _ = inputs
    ctx.transpose = key, not transposed, list(x.shape[1:])


_operator.register_fake(lambda x, key, transposed, shape: x.new_empty(x.shape[0], *shape))
_operator.register_autograd(
    lambda ctx, gradient: (_operator(gradient, *ctx.transpose), None, None, None),
    setup_context=_remember,
)
