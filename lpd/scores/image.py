"""Image quality, per image `(batch, rows, columns)`, as scikit-image computes it."""

import torch
from torch import Tensor
from torchmetrics.functional.image import (
    peak_signal_noise_ratio,
    structural_similarity_index_measure,
)

WINDOW = 7
# The paper's SSIM used scikit-image's old default for floats, whatever the image's range.
PAPER_DATA_RANGE = 2.0


def value_range(truth: Tensor) -> Tensor:
    """Max minus min; one for a flat image, whose range says nothing."""
    spread = truth.amax((-2, -1), keepdim=True) - truth.amin((-2, -1), keepdim=True)
    return torch.where(spread > 0, spread, 1)


def psnr(image: Tensor, truth: Tensor) -> Tensor:
    spread = value_range(truth)
    return peak_signal_noise_ratio(
        image / spread, truth / spread, data_range=1.0, reduction="none", dim=(1, 2)
    ).reshape(-1)


def ssim(image: Tensor, truth: Tensor, data_range: float | None = None) -> Tensor:
    spread = value_range(truth) if data_range is None else data_range
    # scikit-image divides variances by n - 1. Shrinking their constant has the same effect.
    _, local = structural_similarity_index_measure(
        (image / spread)[:, None],
        (truth / spread)[:, None],
        gaussian_kernel=False,
        kernel_size=WINDOW,
        sigma=0.8,  # Unused, but torchmetrics sizes its padding by it.
        data_range=1.0,
        k2=0.03 * (1 - 1 / WINDOW**2) ** 0.5,
        return_full_image=True,
    )
    edge = WINDOW // 2
    return local[..., edge:-edge, edge:-edge].mean((1, 2, 3))


def all_scores(image: Tensor, truth: Tensor) -> dict[str, Tensor]:
    image, truth = image.float(), truth.float()
    return {
        "psnr": psnr(image, truth),
        "ssim": ssim(image, truth),
        "ssim_paper": ssim(image, truth, PAPER_DATA_RANGE),
    }
