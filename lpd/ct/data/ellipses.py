"""Random phantoms for training and validation; Shepp-Logan for the test."""

import sys
from typing import Any

import numpy as np

from lpd.common.array_type import Array
from lpd.common.errors import one_of, positive_number, whole_number
from lpd.core.forward_model import ForwardModel
from lpd.core.noise import GaussianNoise
from lpd.ct.data.simulated import SimulatedScans, dose_range
from lpd.ct.data.synthetic.phantoms import random_disc, random_ellipses, shepp_logan
from lpd.ct.geometry import Geometry
from lpd.data.splits import SPLITS

PHANTOMS = {"ellipses": random_ellipses, "disc": random_disc}


class EllipsesData(SimulatedScans):
    """Random ellipses, as in the paper, with Shepp-Logan as the test.

    Like every DataModule here, it takes a geometry or a forward model, then its `data.*` keys, and
    `batch_size`, `workers` and `seed`. Its loaders give `(images, sinograms)`, which are `(batch,
    *image_shape)` and `(batch, *sinogram_shape)`.

    >>> images, sinograms = next(iter(lpd.EllipsesData(geometry, batch_size=4).train_dataloader()))
    >>> images.shape, sinograms.shape
    (torch.Size([4, 32, 32]), torch.Size([4, 30, 46]))
    """

    window = (0.1, 0.4)

    def __init__(
        self,
        forward_model: ForwardModel | Geometry,
        phantom: str = "ellipses",
        noise_level: float = 0.05,
        test_set: str = "shepp_logan",
        val_count: int = 32,
        test_count: int = 64,
        train_noise_level: Any = None,
        **shared: Any,
    ) -> None:
        noise = GaussianNoise(positive_number("noise_level", noise_level, or_zero=True))
        levels = dose_range("train_noise_level", train_noise_level)
        super().__init__(forward_model, noise, train_range=levels, **shared)
        self.draw = PHANTOMS[one_of("phantom", phantom, PHANTOMS)]
        self.test_set = one_of("test_set", test_set, ("shepp_logan", "held_out"))
        self.counts = {
            "train": sys.maxsize,
            "val": whole_number("val_count", val_count),
            "test": whole_number("test_count", test_count),
        }
        if test_set == "held_out":
            self.window = (0.0, 1.4) if phantom == "disc" else (-0.5, 0.5)

    def training_image(self, rng: np.random.Generator, position: int) -> Array:
        return self.draw(rng, self.shape, self.refine)

    def held_out_image(self, split: str, index: int) -> Array:
        if split == "test" and self.test_set == "shepp_logan":
            return shepp_logan(self.shape, self.refine)
        rng = np.random.default_rng([SPLITS.index(split), index])
        return self.draw(rng, self.shape, self.refine)

    def test_set_name(self) -> str:
        return "Shepp-Logan" if self.test_set == "shepp_logan" else "held-out phantoms"

    def count(self, split: str) -> int:
        return self.counts[split]
