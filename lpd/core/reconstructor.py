"""A method joined to its forward model: what `lpd.load` returns."""

from collections.abc import Iterator, Mapping
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from lpd.common.devices import true_float32
from lpd.common.errors import LpdError
from lpd.core.compatibility import require_fit
from lpd.core.forward_model import ForwardModel
from lpd.core.method import Method, State, Unrolled
from lpd.core.tensors import as_tensor


class Reconstructor(nn.Module):
    """A method joined to its forward model: the module that `load` and `new_model` return.

    It maps measurements to images, with any leading axes. In CT, a linear model takes line
    integrals, and a Beer-Lambert model transmitted fractions. Keywords are the operator's tensors
    for each sample. `geometry` says what it expects, and `record` how its weights were made.

    >>> lpd.load("ellipses-primal-dual").geometry.sinogram_shape
    (30, 182)
    """

    def __init__(self, method: Method, forward_model: ForwardModel) -> None:
        super().__init__()
        require_fit(method, forward_model)
        self.method = method
        self.forward_model = self._ready(forward_model)
        self.unit = 1.0  # the image value that the method sees as one
        self.record: dict[str, Any] = {}
        self._tried: set[object] = set()

    @property
    def geometry(self) -> Any:
        return self.forward_model.geometry

    def inputs(
        self, measurement: Tensor, op: ForwardModel | None = None
    ) -> tuple[ForwardModel, Tensor]:
        """The forward model and the scaled data that the method is called with."""
        op = self._ready(op or self.forward_model)
        g = op.range.batch(measurement, "data")
        if op.geometry is not None and op.geometry.is_stack and not self.method.uses_neighbours:
            op = self._ready(op.of_one_slice)
            g = g.flatten(0, 2)[:, None]
        precision = next(self.parameters(), g).real.dtype
        g = g.to(precision.to_complex() if g.is_complex() else precision) * (op.scale / self.unit)
        if op.modality != "ct" and not torch.compiler.is_compiling():
            shapes = g.shape, *((name, each.shape) for name, each in op.tensors.items())
            if shapes not in self._tried:
                op.try_out(g)
                self._tried.add(shapes)
        return op, g

    def forward(
        self, measurement: Tensor, op: ForwardModel | None = None, **tensors: Any
    ) -> Tensor:
        """`op` stands in for the model's own, as when each training sample has its geometry."""
        return self.outputs(measurement, op, **tensors)["image"]

    def outputs(
        self, measurement: Tensor, op: ForwardModel | None = None, **tensors: Any
    ) -> dict[str, Tensor]:
        """The `image`, and whatever else the method gives."""
        op = op or self.forward_model
        op = op.given(**tensors) if tensors else op
        fitted_op, g = self.inputs(measurement, op)
        is_training = self.training and torch.is_grad_enabled()
        may_round = is_training or not g.is_cuda or torch.compiler.is_compiling()
        with nullcontext() if may_round else true_float32():
            given = self.method(fitted_op, g)
        outputs = dict(given) if isinstance(given, Mapping) else {"image": given}
        if "image" not in outputs:
            raise LpdError(f"{type(self.method).__name__} gives a dictionary with no key 'image'.")
        samples = as_tensor(measurement).shape[: -len(op.range.sample_shape)]
        images = outputs["image"] * self.unit
        return outputs | {"image": images.reshape(*samples, *op.domain.sample_shape)}

    def iterates(self, measurement: Tensor, op: ForwardModel | None = None) -> Iterator[State]:
        assert isinstance(self.method, Unrolled)
        states = self.method.iterates(*self.inputs(measurement, op))
        return states if self.unit == 1 else ((f * self.unit, h) for f, h in states)

    def _ready(self, op: ForwardModel) -> ForwardModel:
        return op.unscaled() if self.method.fits_any_geometry else op
