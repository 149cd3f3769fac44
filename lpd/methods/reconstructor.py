"""A method joined to its forward model: what `lpd.load` returns."""

import copy
from collections.abc import Iterator
from typing import Any

from torch import Tensor, nn

from lpd.methods.base import Method, State, Unrolled, fitted_arguments, require_dimensions
from lpd.physics.batches import as_batch, unbatch
from lpd.physics.forward_models import ForwardModel, Linear
from lpd.physics.geometry import Geometry


class Reconstructor(nn.Module):
    """A method joined to its forward model: the module that `load` and `new_model` return.

    It maps measurements `(..., *sinogram_shape)` to images `(..., *image_shape)`. A linear model
    takes line integrals, and a Beer-Lambert model transmitted fractions. `geometry` says what it
    expects, and `record` how its weights were made and what they scored.

    >>> lpd.load("ellipses-primal-dual").geometry.sinogram_shape
    (30, 182)
    """

    def __init__(self, method: Method, forward_model: ForwardModel) -> None:
        super().__init__()
        require_dimensions(method, forward_model.geometry)
        self.method = method
        self.forward_model = self._ready(forward_model)
        self.unit = 1.0  # the image value that the method sees as one
        self.record: dict[str, Any] = {}

    @property
    def geometry(self) -> Geometry:
        return self.forward_model.geometry

    def inputs(
        self, measurement: Tensor, op: ForwardModel | None = None
    ) -> tuple[ForwardModel, Tensor]:
        """The forward model and the scaled data that the method is called with."""
        op = self._ready(op or self.forward_model)
        batch = as_batch(measurement, op.data_shape, "data")
        if op.geometry.is_stack and not self.method.uses_neighbours:
            op = self._ready(op.of_one_slice)
            batch = batch.flatten(0, 1)
        return op, batch[:, None].to(next(self.parameters(), batch).dtype) * (op.scale / self.unit)

    def scaled(self, measurement: Tensor, op: ForwardModel | None = None) -> Tensor:
        return self.inputs(measurement, op)[1]

    def forward(self, measurement: Tensor, op: ForwardModel | None = None) -> Tensor:
        """`op` stands in for the model's own, as when each training sample has its geometry."""
        op, g = self.inputs(measurement, op)
        images = self.method(op, g) * self.unit
        return unbatch(images.reshape(-1, *op.geometry.image_shape), measurement)

    def iterates(self, measurement: Tensor, op: ForwardModel | None = None) -> Iterator[State]:
        assert isinstance(self.method, Unrolled)
        states = self.method.iterates(*self.inputs(measurement, op))
        return states if self.unit == 1 else ((f * self.unit, h) for f, h in states)

    def _ready(self, op: ForwardModel) -> ForwardModel:
        """Spares finding the operator's norm, for a method that has no use for it."""
        if self.method.fits_any_geometry and type(op) is Linear and "scale" not in vars(op):
            op = copy.copy(op)
            op.scale = 1.0
        return op


def new_model(method: str | Method, geometry: Geometry, **arguments: Any) -> Reconstructor:
    """An untrained model for line integrals. `method` and `arguments` are as in the config.

    `method` may also be an instance of your own `Method`.

    >>> lpd.new_model("primal_dual", geometry, iterations=5)(sinogram).shape
    torch.Size([32, 32])
    """
    op = Linear(geometry)
    if isinstance(method, str):
        arguments = fitted_arguments(Method.known.get(method, Method), arguments, geometry)
        method = Method.build(method, arguments)
    return Reconstructor(method, op)
