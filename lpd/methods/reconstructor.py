"""A method joined to its forward model: what `lpd.load` returns."""

from typing import Any

from torch import Tensor, nn

from lpd.methods.base import Method
from lpd.physics.batches import as_batch, unbatch
from lpd.physics.forward_models import ForwardModel
from lpd.physics.geometry import Geometry


class Reconstructor(nn.Module):
    """Measurements `(..., angles, detector)` to images `(..., rows, columns)`.

    `record` says how the weights were made and what they scored.
    """

    def __init__(self, method: Method, forward_model: ForwardModel) -> None:
        super().__init__()
        self.method = method
        self.forward_model = forward_model
        self.record: dict[str, Any] = {}

    @property
    def geometry(self) -> Geometry:
        return self.forward_model.geometry

    def scaled(self, measurement: Tensor, op: ForwardModel | None = None) -> Tensor:
        op = op or self.forward_model
        batch = as_batch(measurement, op.data_shape, "data")
        return batch[:, None].to(next(self.parameters(), batch).dtype) * op.scale

    def forward(self, measurement: Tensor, op: ForwardModel | None = None) -> Tensor:
        op = op or self.forward_model
        images = self.method(op, self.scaled(measurement, op))
        return unbatch(images.reshape(-1, *op.geometry.image_shape), measurement)
