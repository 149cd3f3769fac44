"""What a file's numbers mean, and their conversion to what a model takes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from lpd.errors import LpdError
from lpd.physics.noise import post_log

Array = NDArray[Any]
# How far outside the training data's range a sinogram's RMS may lie.
RANGE_MARGIN = 5


def tell_kind(sinogram: Array, model_is_pre_log: bool) -> str:
    """Air, at the detector's ends, gives the smallest line integrals but the most counts."""
    ends = max(1, sinogram.shape[1] // 20)
    rim = min(np.abs(sinogram[:, :ends]).mean(), np.abs(sinogram[:, -ends:]).mean())
    is_signed = sinogram.min() < -0.05 * np.abs(sinogram).max()
    looks_post_log = is_signed or rim <= 0.5 * np.abs(sinogram).mean()
    if looks_post_log and not model_is_pre_log:
        return "line-integrals"
    if model_is_pre_log and not looks_post_log and rim < 2:
        return "transmitted"
    raise LpdError(
        f"Values from {sinogram.min():.3g} to {sinogram.max():.3g} could be counts or line "
        "integrals. Say which: --input line-integrals, --input transmitted, or --input counts "
        "--photons N."
    )


@dataclass(frozen=True)
class Units:
    is_pre_log: bool
    open_beam: float  # the stored value where nothing is in the way
    photons: float  # an empty cell counts as one of these
    mu: float  # attenuation per mm at image value 1

    def line_integrals(self, stored: Array) -> Array:
        if not self.is_pre_log:
            return stored / np.float32(self.mu)
        return post_log(torch.from_numpy(stored / self.open_beam), self.mu, self.photons).numpy()

    def check(self, stored: Array) -> None:
        typical = float(np.median(stored)) / self.open_beam
        if self.is_pre_log and not 0 < typical < 3:
            raise LpdError(
                f"The median transmitted fraction is {typical:.3g}, not between 0 and 1. "
                "Check --input and --photons."
            )


def check_training_range(line_integrals: Array, trained_on: list[float], mu: float) -> None:
    size = float(np.sqrt(np.mean(np.square(line_integrals, dtype=np.float64))))
    least, most = trained_on
    if not least / RANGE_MARGIN <= size <= most * RANGE_MARGIN:
        raise LpdError(
            f"The line integrals (RMS {size:.3g}) are far outside the model's training range "
            f"({least:.3g} to {most:.3g}).\nIf their unit differs, give the attenuation of image "
            f"value 1, about --mu {mu * size / np.sqrt(least * most):.2g}; or pass --any-range."
        )
