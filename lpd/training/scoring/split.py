"""A DataModule's batches outside Lightning's loops."""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any

from lightning_fabric.utilities.data import sized_len
from pytorch_lightning.utilities.model_helpers import is_overridden

from lpd.core.batch import Batch, to_batch
from lpd.data.splits import evenly_spaced
from lpd.data.stream import BatchStream
from lpd.training.job import Job


class Split:
    """Any DataModule's train, val or test batches, within the Trainer's limit, for the model."""

    def __init__(self, job: Job, name: str) -> None:
        self.data, self.name, self.device = job.data, name, job.device
        self.model = job.model.to(job.device)
        loader = None
        if is_overridden(f"{name}_dataloader", self.data):
            self.data.prepare_data()
            self.data.setup("test" if name == "test" else "fit")
            loader = getattr(self.data, f"{name}_dataloader")()
        self.loader: Iterable[Any] = [] if loader is None else loader
        count = sized_len(self.loader)
        limit = getattr(job.trainer, f"limit_{name}_batches")
        if isinstance(limit, float):
            limit = None if count is None else math.ceil(limit * count)
        self.count = min((int(n) for n in (count, limit) if n is not None), default=None)

    def __iter__(self) -> Iterator[Batch]:
        return map(self.ready, itertools.islice(self.loader, self.count))

    def ready(self, raw: Any) -> Batch:
        moved = self.data.transfer_batch_to_device(raw, self.device, 0)
        return to_batch(self.data.on_after_batch_transfer(moved, 0), self.model.forward_model)

    def sample(self, wanted: int) -> list[Batch]:
        """About that many images, spread over the split where it allows that."""
        data = self.data
        if not isinstance(data, BatchStream):
            return list(itertools.islice(self, math.ceil(wanted / len(next(iter(self)).truth))))
        indices = evenly_spaced(data.batches(self.name)[: self.count][-1].stop, wanted)
        groups = [indices] if data.has_one_geometry else [[index] for index in indices]
        return [self.ready(data.held_out_batch(self.name, group)) for group in groups]
