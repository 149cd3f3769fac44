"""Images in, noisy measurements simulated on the training device."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import avg_pool2d

from lpd.data.base import SPLITS, ScanData
from lpd.errors import whole_number
from lpd.physics.forward_models import ForwardModel
from lpd.physics.noise import Noise

Array = NDArray[Any]


class SimulatedScans(ScanData):
    """Batches reach the model as (true image, measurement).

    With `refine` above one, data are simulated on a grid that many times finer than the one
    they are reconstructed on, and the true image is the mean over each coarse pixel.
    """

    def __init__(
        self, forward_model: ForwardModel, noise: Noise, refine: int = 1, **shared: Any
    ) -> None:
        super().__init__(forward_model, **shared)
        self.noise = noise
        self.refine = whole_number("refine", refine, most=16)
        geometry = forward_model.geometry
        self.shape = geometry.image_shape
        self.scanner = forward_model if refine == 1 else forward_model.on(geometry.refined(refine))

    def training_image(self, rng: np.random.Generator, position: int) -> Array:
        """`position` counts the samples drawn so far by all ranks."""
        raise NotImplementedError

    def held_out_image(self, split: str, index: int) -> Array:
        raise NotImplementedError

    def training_batch(self, rank: int, ranks: int, number: int) -> tuple[Tensor, list[int]]:
        number //= self.reuse
        rng = np.random.default_rng([0, self.seed, number, rank])
        first = (number * ranks + rank) * self.batch_size
        images = [self.training_image(rng, first + i) for i in range(self.batch_size)]
        return torch.from_numpy(np.stack(images)), rng.integers(2**62, size=len(images)).tolist()

    def held_out_batch(self, split: str, indices: Sequence[int]) -> tuple[Tensor, list[int]]:
        images = np.stack([self.held_out_image(split, index) for index in indices])
        return torch.from_numpy(images), [2 * i + SPLITS.index(split) for i in indices]

    def simulate(self, images: Tensor, seeds: Sequence[int]) -> tuple[Tensor, Tensor]:
        generator = torch.Generator(images.device)
        measurements = [
            self.scanner.measure(image[None, None], self.noise, generator.manual_seed(seed))
            for image, seed in zip(images, seeds, strict=True)
        ]
        return avg_pool2d(images[:, None], self.refine)[:, 0], torch.cat(measurements)[:, 0]

    def on_after_batch_transfer(self, batch: Any, dataloader_idx: int) -> tuple[Tensor, Tensor]:
        return self.simulate(*batch)
