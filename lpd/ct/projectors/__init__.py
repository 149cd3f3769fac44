"""Projectors behind `RayTransform`. Each maps plain (batch, rows, columns) tensors."""

from typing import Protocol

from torch import Tensor


class Projector(Protocol):
    def project(self, images: Tensor) -> Tensor: ...

    def backproject(self, sinograms: Tensor) -> Tensor: ...
