"""What both data sets share: images in, noisy measurements simulated on the training device.

Every sample is a function of a few integers, so nothing has to be saved to resume the stream.
"""

import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from pytorch_lightning import LightningDataModule, Trainer
from torch import Tensor
from torch.nn.functional import avg_pool2d
from torch.utils.data import DataLoader, Dataset

from lpd.errors import whole_number
from lpd.physics.forward_models import ForwardModel
from lpd.physics.noise import Noise

Array = NDArray[Any]
SPLITS = ("train", "val", "test")


class SimulatedScans(LightningDataModule):
    """Batches reach the model as (true image, measurement).

    With `refine` above one, data are simulated on a grid that many times finer than the one
    they are reconstructed on, and the true image is the mean over each coarse pixel.
    """

    window: tuple[float, float]  # for pictures, in image units

    def __init__(
        self,
        forward_model: ForwardModel,
        noise: Noise,
        seed: int,
        reuse: int,
        batch_size: int,
        refine: int,
        workers: int,
    ) -> None:
        super().__init__()
        self.noise, self.seed, self.reuse = noise, seed, reuse
        self.batch_size = whole_number("batch_size", batch_size)
        self.refine = whole_number("refine", refine, most=16)
        self.workers = whole_number("workers", workers, least=0, most=256)
        geometry = forward_model.geometry
        self.shape = geometry.image_shape
        self.scanner = forward_model if refine == 1 else forward_model.on(geometry.refined(refine))

    def training_image(self, rng: np.random.Generator, position: int) -> Array:
        """`position` counts the samples drawn so far by all ranks."""
        raise NotImplementedError

    def held_out_image(self, split: str, index: int) -> Array:
        raise NotImplementedError

    def count(self, split: str) -> int:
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

    def train_dataloader(self) -> DataLoader[Any]:
        trainer = self.trainer
        rank, ranks = (trainer.global_rank, trainer.world_size) if trainer else (0, 1)
        return self._loader(partial(self.training_batch, rank, ranks), _BatchNumbers(trainer))

    def val_dataloader(self) -> DataLoader[Any]:
        return self._loader(partial(self.held_out_batch, "val"), self.batches("val"))

    def test_dataloader(self) -> DataLoader[Any]:
        return self._loader(partial(self.held_out_batch, "test"), self.batches("test"))

    def batches(self, split: str) -> list[range]:
        indices = range(self.count(split))
        return [indices[first : first + self.batch_size] for first in indices[:: self.batch_size]]

    def _loader(self, make: Callable[[Any], Any], keys: Any) -> DataLoader[Any]:
        return DataLoader(
            _Batches(make),
            sampler=keys,
            batch_size=None,
            num_workers=self.workers,
            worker_init_fn=_leave_process_group,
        )


class _Batches(Dataset[Any]):
    def __init__(self, make: Callable[[Any], Any]) -> None:
        self.make = make

    def __getitem__(self, key: Any) -> Any:
        return self.make(key)


class _BatchNumbers:
    """Counts on from the trainer's step, since Lightning does not restore a loader's position."""

    def __init__(self, trainer: Trainer | None) -> None:
        self.trainer = trainer

    def __iter__(self) -> Iterator[int]:
        trainer = self.trainer
        first = trainer.global_step * trainer.accumulate_grad_batches if trainer else 0
        return itertools.count(first)


def _leave_process_group(_: int) -> None:
    """Ctrl-C must reach the trainer alone, which needs its workers while it saves."""
    if hasattr(os, "setpgrp"):
        os.setpgrp()


def evenly_spaced(count: int, wanted: int) -> list[int]:
    wanted = min(wanted, count)
    return [(2 * i + 1) * count // (2 * wanted) for i in range(wanted)]
