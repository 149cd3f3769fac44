"""What every DataModule shares.

Each batch is a function of a few integers, so nothing has to be saved to resume the stream.
"""

import itertools
import math
import os
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from lightning_utilities import apply_to_collection
from pytorch_lightning import LightningDataModule, Trainer
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from lpd.common.errors import whole_number
from lpd.io.runs.image_results import Label
from lpd.io.runs.marks import SplitMarks

_LONGEST_EPOCH = 1000  # samples, of a stream that never repeats


class BatchStream(LightningDataModule):
    """The base of lpd's DataModules, which give `count`, `training_batch` and `held_out_batch`.

    `forward_model` may also be a geometry, which stands for its linear model.
    """

    window: tuple[float, float] | None = None  # for pictures, in image units
    unit = 1.0  # a typical large value of the images
    has_one_geometry = True
    draws = 1  # of noise, for each test image
    no_training_data = "There are no data to train on."

    def __init__(
        self,
        forward_model: Any = None,
        batch_size: int = 1,
        workers: int = 0,
        seed: int = 0,
        reuse: int = 1,
        weights_marks: SplitMarks | None = None,
    ) -> None:
        super().__init__()
        self.seed, self.reuse, self.weights_marks = seed, reuse, weights_marks
        self.backend = getattr(forward_model, "backend", "auto")
        self.batch_size = whole_number("batch_size", batch_size)
        self.workers = whole_number("workers", workers, least=0, most=256)
        self.is_endless = False  # lpd.run counts steps; a user's Trainer may count epochs.
        self.overfit_batches = 0

    def count(self, split: str) -> int:
        """The samples in that split: `sys.maxsize` for a stream that never repeats."""
        raise NotImplementedError

    def training_batch(self, rank: int, ranks: int, number: int) -> Any:
        """Batch `number` of process `rank`, out of `ranks` processes."""
        raise NotImplementedError

    def held_out_batch(self, split: str, indices: Sequence[int]) -> Any:
        raise NotImplementedError

    def test_set_name(self) -> str:
        return "held-out data"

    def note_test_image(self, index: int, image: Tensor, truth: Tensor) -> None:
        """For a data set that has scores of its own."""

    def test_facts(self) -> dict[str, Any]:
        """What a run's metrics should also say of the test set."""
        return {}

    def patient(self, index: int) -> str:
        """The test image's source: images that share this name are not independent."""
        return ""

    def marks(self, split: str, are_all: bool = False) -> set[str]:
        """By which a model knows these images again. A sample of them, unless they `are_all`."""
        return set()

    def test_label(self, sample: int) -> Label:
        """Test samples go through all the images, and then again for each further noise draw."""
        draw, index = divmod(sample, self.count("test"))
        return Label(index, self.patient(index), draw)

    def measured(self, batch: Any) -> Any:
        """A loader's batch, as a plain loop should get it."""
        return batch

    def batches(self, split: str) -> list[range]:
        indices = range(self.count(split) * (self.draws if split == "test" else 1))
        size = self.batch_size if self.has_one_geometry else 1
        return [indices[first : first + size] for first in indices[::size]]

    def shuffled(self, position: int) -> int:
        """The index of the training sample that comes at this position, over all epochs."""
        epoch, index = divmod(position, self.count("train"))
        order = np.random.default_rng([3, self.seed, epoch]).permutation(self.count("train"))
        return int(order[index])

    def positions(self, rank: int, ranks: int, number: int) -> range:
        """Where a batch's samples lie in the stream that all processes share."""
        first = (number // self.reuse * ranks + rank) * self.batch_size
        return range(first, first + self.batch_size)

    def train_dataloader(self) -> DataLoader[Any]:
        trainer = self.trainer
        rank, ranks = (trainer.global_rank, trainer.world_size) if trainer else (0, 1)
        never_repeats = self.count("train") >= 2**40
        samples = _LONGEST_EPOCH if never_repeats else self.count("train")
        length = math.ceil(samples / self.batch_size / ranks)
        numbers = _Steps(trainer) if self.is_endless else _Epoch(trainer, length)
        return self._loader(partial(self._numbered_batch, rank, ranks), numbers)

    def val_dataloader(self) -> DataLoader[Any]:
        if self.overfit_batches:
            return self._loader(partial(self._numbered_batch, 0, 1), range(self.overfit_batches))
        return self._loader(partial(self.held_out_batch, "val"), self.batches("val"))

    def test_dataloader(self) -> DataLoader[Any]:
        return self._loader(partial(self.held_out_batch, "test"), self.batches("test"))

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        if device.type == "cuda":  # From pinned memory, the copy does not hold up the host.
            batch = apply_to_collection(
                batch, Tensor, lambda x: x.contiguous().pin_memory() if x.is_cpu else x
            )
        return super().transfer_batch_to_device(batch, device, dataloader_idx)

    def _numbered_batch(self, rank: int, ranks: int, number: int) -> Any:
        if self.overfit_batches:
            number = number % self.overfit_batches * self.reuse
        return self.training_batch(rank, ranks, number)

    def _loader(self, make: Callable[[Any], Any], keys: Any) -> DataLoader[Any]:
        # A Trainer has the measurements simulated once the images are on its device.
        state = getattr(self.trainer, "state", None)
        is_driven = state is not None and state.status == "running"
        loader = DataLoader if is_driven else partial(_PlainLoader, finish=self.measured)
        return loader(
            _Batches(make),
            sampler=keys,
            batch_size=None,
            num_workers=self.workers,
            worker_init_fn=_leave_process_group,
        )

    def __getstate__(self) -> dict[str, Any]:
        # A spawned loader worker gets a copy, and has no use for the Trainer.
        return vars(self) | {"trainer": None}


class _PlainLoader(DataLoader[Any]):
    """For loops without a Trainer: it passes each batch through `finish`."""

    def __init__(self, *args: Any, finish: Callable[[Any], Any], **options: Any) -> None:
        super().__init__(*args, **options)
        self.finish = finish

    def __iter__(self) -> Any:
        return map(self.finish, super().__iter__())


class _Batches(Dataset[Any]):
    def __init__(self, make: Callable[[Any], Any]) -> None:
        self.make = make

    def __getitem__(self, key: Any) -> Any:
        return self.make(key)


class _Steps:
    """Counts on from the trainer's step, since Lightning does not restore a loader's position."""

    def __init__(self, trainer: Trainer | None) -> None:
        self.trainer = trainer

    def __iter__(self) -> Iterator[int]:
        trainer = self.trainer
        first = trainer.global_step * trainer.accumulate_grad_batches if trainer else 0
        return itertools.count(first)


class _Epoch(_Steps):
    def __init__(self, trainer: Trainer | None, length: int) -> None:
        super().__init__(trainer)
        self.length = length

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[int]:
        return itertools.islice(super().__iter__(), self.length)


def _leave_process_group(_: int) -> None:
    """Ctrl-C must reach the trainer alone, which needs its workers while it saves."""
    if hasattr(os, "setpgrp"):
        os.setpgrp()
