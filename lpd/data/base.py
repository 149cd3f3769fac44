"""What every DataModule shares. Each batch is a function of a few integers, so nothing has to be
saved to resume the stream.
"""

import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from pytorch_lightning import LightningDataModule, Trainer
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from lpd.errors import whole_number
from lpd.physics.forward_models import ForwardModel
from lpd.physics.pyramid import halved

SPLITS = ("train", "val", "test")


class Batch(NamedTuple):
    """For data that need more than the usual pair of true images and measurements."""

    truth: Tensor
    measurement: Tensor
    op: ForwardModel | None = None  # in place of the model's own
    region: Tensor | None = None  # the pixels that count
    probe: ForwardModel | None = None  # `truth` is not the image, but this measurement of it

    def comparable(self, image: Tensor) -> tuple[Tensor, Tensor]:
        """A reconstruction and the truth, in the form in which they are scored."""
        if self.probe is not None:
            return self.probe(image[:, None])[:, 0] / self.probe.scale, self.truth
        truth, region = self.truth, self.region
        if image.shape != truth.shape:  # an iterate on a coarser grid
            truth = _coarsened(truth, image.shape[-2:])
            region = None if region is None else _coarsened(region[None].float(), image.shape[-2:])
        return image if region is None else torch.where(region > 0.5, image, truth), truth


def _coarsened(images: Tensor, shape: torch.Size) -> Tensor:
    while max(images.shape[-2:]) > max(shape):
        images = halved(images)
    return images


class ScanData(LightningDataModule):
    window: tuple[float, float] | None = None  # for pictures, in image units

    def __init__(
        self,
        forward_model: ForwardModel | None = None,
        batch_size: int = 1,
        workers: int = 0,
        seed: int = 0,
        reuse: int = 1,
    ) -> None:
        super().__init__()
        self.seed, self.reuse = seed, reuse
        self.backend = forward_model.backend if forward_model else "auto"
        self.batch_size = whole_number("batch_size", batch_size)
        self.workers = whole_number("workers", workers, least=0, most=256)

    def count(self, split: str) -> int:
        raise NotImplementedError

    def training_batch(self, rank: int, ranks: int, number: int) -> Any:
        raise NotImplementedError

    def held_out_batch(self, split: str, indices: Sequence[int]) -> Any:
        raise NotImplementedError

    def batches(self, split: str) -> list[range]:
        indices = range(self.count(split))
        return [indices[first : first + self.batch_size] for first in indices[:: self.batch_size]]

    def train_dataloader(self) -> DataLoader[Any]:
        trainer = self.trainer
        rank, ranks = (trainer.global_rank, trainer.world_size) if trainer else (0, 1)
        return self._loader(partial(self.training_batch, rank, ranks), _BatchNumbers(trainer))

    def val_dataloader(self) -> DataLoader[Any]:
        return self._loader(partial(self.held_out_batch, "val"), self.batches("val"))

    def test_dataloader(self) -> DataLoader[Any]:
        return self._loader(partial(self.held_out_batch, "test"), self.batches("test"))

    def _loader(self, make: Callable[[Any], Any], keys: Any) -> DataLoader[Any]:
        return DataLoader(
            _Batches(make),
            sampler=keys,
            batch_size=None,
            num_workers=self.workers,
            worker_init_fn=_leave_process_group,
        )

    def __getstate__(self) -> dict[str, Any]:
        # A spawned loader worker gets a copy, and has no use for the Trainer.
        return vars(self) | {"trainer": None}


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
