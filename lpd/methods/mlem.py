"""MLEM, or OSEM with subsets, then a Gaussian blur."""

from typing import ClassVar

import torch
from scipy.ndimage import gaussian_filter
from torch import Tensor

from lpd.common.errors import LpdError, positive_number, whole_number
from lpd.core.expectation import mlem
from lpd.core.forward_model import ForwardModel
from lpd.core.method import Counted


class MLEM(Counted):
    name = "mlem"
    takes = "counts"
    needs_exact_transpose = True
    first_guess, largest = 20, 320
    tuning_factors = 2.0, 2**0.5
    other_settings: ClassVar = {"smoothing": (0.0, 0.5, 0.7, 1.0, 1.4, 2.0)}

    def __init__(
        self, iterations: int | None = None, smoothing: float | None = None, subsets: int = 1
    ) -> None:
        """`smoothing` is the blur's sigma in pixels."""
        super().__init__(iterations)
        if smoothing is not None:
            positive_number("smoothing", smoothing, or_zero=True)
        self.subsets = whole_number("subsets", subsets)

    def forward(self, op: ForwardModel, g: Tensor) -> Tensor:
        if (g < 0).any():
            raise LpdError("MLEM takes counts, and some of these are below zero.")
        f = mlem(op.with_exact_transpose(g.device), g, self.iterations, self.subsets)
        sigma, axes = self.arguments["smoothing"] or 0, range(2, f.ndim)
        return torch.from_numpy(gaussian_filter(f.cpu().numpy(), sigma, axes=axes)).to(f)
