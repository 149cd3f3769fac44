"""A training step's forward and backward passes, each replayed as one CUDA graph."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from lpd.common.errors import LpdError, first_line
from lpd.core.batch import Batch


class GraphedLosses:
    """`losses(batch)`, captured at the first batch of each shape. Its Python then runs no more."""

    def __init__(self, model: nn.Module, losses: Callable[[Batch], Tensor]) -> None:
        self.model, self.losses = model, losses
        self.graphs: dict[torch.Size, Any] = {}

    def __call__(self, batch: Batch) -> Tensor:
        if batch.extras or any(part is not None for part in (batch.op, batch.region, batch.flat)):
            raise LpdError("cuda_graph=true needs batches of images and measurements alone.")
        truth, measurement = batch.truth, batch.measurement
        if truth.shape not in self.graphs:
            self.graphs[truth.shape] = self._captured(truth.clone(), measurement.clone())
        losses: Tensor = self.graphs[truth.shape](truth, measurement)
        return losses.clone()  # The next replay overwrites them.

    def _captured(self, *sample: Tensor) -> Any:
        step = _Step(self.model, self.losses)
        is_mixed, dtype = torch.is_autocast_enabled("cuda"), torch.get_autocast_dtype("cuda")
        try:
            with torch.autocast("cuda", dtype, is_mixed, cache_enabled=False):
                return torch.cuda.make_graphed_callables(step, sample, allow_unused_input=True)
        except torch.OutOfMemoryError:
            raise
        except RuntimeError as error:
            raise LpdError(
                f"This step cannot be a CUDA graph ({first_line(error)}). Use cuda_graph=false."
            ) from error


class _Step(nn.Module):
    """A graph finds the weights that need gradients among a module's own."""

    def __init__(self, model: nn.Module, losses: Callable[[Batch], Tensor]) -> None:
        super().__init__()
        self.model, self.losses = model, losses

    def forward(self, truth: Tensor, measurement: Tensor) -> Tensor:
        return self.losses(Batch(truth, measurement))
