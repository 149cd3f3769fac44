"""Image quality, one number an image, as scikit-image computes it."""

from typing import Any

import torch
from torch import Tensor
from torchmetrics.functional.image import (
    peak_signal_noise_ratio,
    structural_similarity_index_measure,
)

from lpd.common.errors import LpdError
from lpd.core.tensors import as_batch, as_tensor

WINDOW = 7
# The paper's SSIM used scikit-image's old default for floats, whatever the image's range.
PAPER_DATA_RANGE = 2.0


def psnr(images: Any, truth: Any, data_range: float | None = None) -> Tensor:
    """The peak signal-to-noise ratio in dB, for each image of `(..., rows, columns)`.

    `data_range` is by default each true image's greatest value minus its least.

    >>> round(float(lpd.psnr(truth + 0.0002, truth)))
    40
    """
    images, truth, shape = _in_ranges(images, truth, data_range)
    return peak_signal_noise_ratio(
        images, truth, data_range=1.0, reduction="none", dim=(1, 2)
    ).reshape(shape)


def ssim(images: Any, truth: Any, data_range: float | None = None) -> Tensor:
    """The structural similarity, in windows of 7x7, for each image of `(..., rows, columns)`.

    `data_range` is as in `psnr`.

    >>> float(lpd.ssim(truth, truth))
    1.0
    """
    images, truth, shape = _in_ranges(images, truth, data_range)
    if min(truth.shape[1:]) < WINDOW:
        return images.new_full(shape, torch.nan)  # No window fits, as with a few predicted views.
    # scikit-image divides variances by n - 1. Shrinking their constant has the same effect.
    _, local = structural_similarity_index_measure(
        images[:, None],
        truth[:, None],
        gaussian_kernel=False,
        kernel_size=WINDOW,
        sigma=0.8,  # Unused, but torchmetrics sizes its padding by it.
        data_range=1.0,
        k2=0.03 * (1 - 1 / WINDOW**2) ** 0.5,
        return_full_image=True,
    )
    edge = WINDOW // 2
    return local[..., edge:-edge, edge:-edge].mean((1, 2, 3)).reshape(shape)


def ssim_paper(images: Tensor, truth: Tensor) -> Tensor:
    return ssim(images, truth, PAPER_DATA_RANGE)


def _in_ranges(
    images: Any, truth: Any, data_range: float | None
) -> tuple[Tensor, Tensor, torch.Size]:
    """Both as batches in units of the range, and the shape that their scores take."""
    images, truth = as_tensor(images), as_tensor(truth)
    if images.shape != truth.shape or truth.ndim < 2:
        raise LpdError(
            "A score takes images and their truth in one shape (..., rows, columns), not "
            f"{tuple(images.shape)} and {tuple(truth.shape)}."
        )
    shape = truth.shape[:-2]
    plane = tuple(truth.shape[-2:])
    images, truth = as_batch(images, plane, "images"), as_batch(truth, plane, "the truth")
    if data_range is not None:
        return images / data_range, truth.to(images) / data_range, shape
    spread = truth.amax((1, 2), keepdim=True) - truth.amin((1, 2), keepdim=True)
    spread = torch.where(spread > 0, spread, 1)  # A flat image's range says nothing.
    return (images / spread).to(images), (truth / spread).to(images), shape
