"""A loss and a metric of one's own, for docs/study.md. In these images air is 0 and water is 1."""

import torch
from torch import Tensor


def tissue_loss(images: Tensor, truth: Tensor) -> Tensor:
    """The log of a squared error in which soft tissue counts three times."""
    weights = torch.where(is_soft_tissue(truth), 3.0, 1.0)
    return (weights * (images - truth) ** 2).mean((-2, -1)).log()


def tissue_mae(images: Tensor, truth: Tensor) -> Tensor:
    """The mean absolute error in soft tissue, in HU."""
    tissue = is_soft_tissue(truth)
    return 1000 * ((images - truth).abs() * tissue).sum((-2, -1)) / tissue.sum((-2, -1))


def is_soft_tissue(truth: Tensor) -> Tensor:
    return (truth > 0.8) & (truth < 1.3)
