"""Images in, noisy measurements simulated on the training device."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d, avg_pool2d, interpolate

from lpd.common.array_type import Array
from lpd.common.errors import whole_number
from lpd.data.base import SPLITS, BatchStream, as_forward_model
from lpd.physics.forward_models import ForwardModel
from lpd.physics.geometry import Geometry
from lpd.physics.noise import Noise


class SimulatedScans(BatchStream):
    """Batches reach the model as (true image, measurement).

    With `refine` above one, data are simulated on a grid that many times finer than the one
    they are reconstructed on, and the true image is the mean over each coarse pixel.
    """

    def __init__(
        self, forward_model: ForwardModel | Geometry, noise: Noise, refine: int = 1, **shared: Any
    ) -> None:
        op = as_forward_model(forward_model)
        super().__init__(op, **shared)
        self.noise = noise
        self.refine = whole_number("refine", refine, most=16)
        self.shape = op.geometry.image_shape
        self.scanner = op if refine == 1 else op.on(op.geometry.refined(refine))

    def training_image(self, rng: np.random.Generator, position: int) -> Array:
        """`position` counts the samples drawn so far by all ranks."""
        raise NotImplementedError

    def held_out_image(self, split: str, index: int) -> Array:
        raise NotImplementedError

    def training_batch(self, rank: int, ranks: int, number: int) -> tuple[Tensor, list[int]]:
        rng = np.random.default_rng([0, self.seed, number // self.reuse, rank])
        images = [self.training_image(rng, at) for at in self.positions(rank, ranks, number)]
        return torch.from_numpy(np.stack(images)), rng.integers(2**62, size=len(images)).tolist()

    def held_out_batch(self, split: str, indices: Sequence[int]) -> tuple[Tensor, list[int], bool]:
        images = np.stack([self.held_out_image(split, index) for index in indices])
        return torch.from_numpy(images), [2 * i + SPLITS.index(split) for i in indices], True

    def simulate(
        self, images: Tensor, seeds: Sequence[int], is_held_out: bool = False
    ) -> tuple[Tensor, Tensor]:
        # A GPU draws other numbers from the same seed, and test data must not depend on it.
        generator = torch.Generator("cpu" if is_held_out else images.device)
        scanner = self.scanner.to(images.device)
        measurements = [
            scanner.measure(image[None, None], self.noise, generator.manual_seed(seed))
            for image, seed in zip(images, seeds, strict=True)
        ]
        return avg_pool2d(images[:, None], self.refine)[:, 0], torch.cat(measurements)[:, 0]

    def on_after_batch_transfer(self, batch: Any, dataloader_idx: int) -> tuple[Tensor, Tensor]:
        return self.simulate(*batch)

    def resized(self, values: Array) -> Array:
        """To fill the grid that data are simulated on."""
        image = torch.from_numpy(values.copy())[None, None]
        rows, columns = (side * self.refine for side in self.shape)
        if values.shape[0] >= rows and values.shape[1] >= columns:
            return adaptive_avg_pool2d(image, (rows, columns))[0, 0].numpy()
        return interpolate(image, (rows, columns), mode="bicubic").clamp(min=0)[0, 0].numpy()
