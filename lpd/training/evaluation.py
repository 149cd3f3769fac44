"""Scores a model in float32, just as `lpd.load` runs it; and tunes FBP and TV."""

import itertools
import logging
import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sized
from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningDataModule
from pytorch_lightning.utilities.model_helpers import is_overridden
from torch import Tensor
from tqdm.auto import tqdm

from lpd.data.base import BatchStream, evenly_spaced
from lpd.data.batch import Batch, to_batch
from lpd.methods.base import Tuned, Unrolled
from lpd.methods.reconstructor import Reconstructor
from lpd.training.metrics import all_scores, psnr

log = logging.getLogger(__name__)


class Split:
    """Any DataModule's batches of one split, ready for the model.

    As in Lightning, a whole `limit` counts batches and a float is a share of them.
    """

    def __init__(
        self,
        data: LightningDataModule,
        name: str,
        limit: float | None,
        model: Reconstructor,
        device: torch.device,
    ) -> None:
        self.data, self.name, self.model, self.device = data, name, model, device
        self.loader: Iterable[Any] = []
        if is_overridden(f"{name}_dataloader", data):
            loader = getattr(data, f"{name}_dataloader")()
            self.loader = [] if loader is None else loader
        count = len(self.loader) if _has_length(self.loader) else None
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


def _has_length(loader: Any) -> bool:
    try:
        return isinstance(loader, Sized) and len(loader) >= 0
    except TypeError:  # a DataLoader over a stream
        return False


@torch.no_grad()
def score(split: Split) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """Means and spreads over the images, and the middle one for pictures."""
    model, values = split.model, defaultdict[str, list[float]](list)
    example: dict[str, Tensor] = {}
    for number, batch in enumerate(tqdm(split, "Testing", split.count, unit="batch", disable=None)):
        started = time.perf_counter()
        image, truth = (each.cpu() for each in batch.comparable(model(batch.measurement, batch.op)))
        values["runtime_ms"].append(1000 * (time.perf_counter() - started) / len(image))
        for name, scores in all_scores(image, truth).items():
            values[name] += scores.tolist()
        if number == (count := split.count or 0) // 2:
            i = len(image) // 2 * (count % 2)
            example = {"truth": truth[i], "image": image[i]} | _iterates(model, batch, i)
    # The lower median leaves out the first call, which builds the projector.
    runtimes = sorted(values.pop("runtime_ms", []))
    results: dict[str, Any] = dict.fromkeys(["psnr", "ssim", "ssim_paper", "runtime_ms"])
    for name, per_image in values.items():
        results |= {name: float(np.mean(per_image)), f"{name}_std": float(np.std(per_image))}
        results["runtime_ms"] = runtimes[(len(runtimes) - 1) // 2]
    return results | {"test_images": len(values["psnr"])}, example


def _iterates(model: Reconstructor, batch: Batch, index: int) -> dict[str, Tensor]:
    """The first two primal channels and the first dual one, after up to five of the steps."""
    if not isinstance(model.method, Unrolled):
        return {}
    count = model.method.iterations
    shown = sorted({math.ceil(count * k / 5) for k in range(1, 6)})
    every = model.iterates(batch.measurement[index], batch.op)
    states = [(f[0, :2].cpu() / model.unit, h[0, :1].cpu()) for f, h in every][-count:]
    kept = [states[number - 1] for number in shown]
    primal, dual = (torch.stack(parts).half() for parts in zip(*kept, strict=True))
    return {"iterations": torch.tensor(shown), "primal": primal, "dual": dual}


@torch.no_grad()
def tune(split: Split) -> None:
    """Sets FBP's cutoff or TV's weight to the value with the best PSNR."""
    model, method = split.model, split.model.method
    assert isinstance(method, Tuned)
    batches = split.sample(max(2, method.tuning_pixels // math.prod(model.geometry.image_shape)))

    def quality(value: float) -> float:
        method.arguments[method.setting] = value
        scores = [psnr(*b.comparable(model(b.measurement, b.op))) for b in batches]
        result = float(torch.cat(scores).mean())
        log.info("%s=%.3g: %.2f dB on validation data", method.setting, value, result)
        return result

    method.arguments[method.setting] = maximise(quality, method.first_guess, method.largest)


def maximise(quality: Callable[[float], float], start: float, largest: float) -> float:
    """Climbs by factors of 2, then 2^(1/2), then 2^(1/4). It assumes a single peak."""
    tried = {start: quality(start)}
    best = start
    for factor in (2, 2**0.5, 2**0.25):
        for direction in (1 / factor, factor):
            while len(tried) < 30:
                value = min(float(f"{best * direction:.3g}"), largest)
                if any(math.isclose(value, old, rel_tol=0.02) for old in tried):
                    break
                tried[value] = quality(value)
                if not tried[value] > tried[best]:
                    break
                best = value
            if best * 0.98 > start or best * 1.02 < start:
                break
        start = best
    return best


@torch.no_grad()
def data_range(split: Split) -> list[float]:
    """The least and greatest RMS line integral in a sample of the training data."""
    model, data, sizes = split.model, split.data, []
    batches: Iterable[Batch] = itertools.islice(split, 8)
    if isinstance(data, BatchStream):
        batches = (split.ready(data.training_batch(0, 1, n * data.reuse)) for n in range(8))
    for batch in batches:
        own = batch.op or model.forward_model
        op, g = own.linearised(batch.measurement[:, None] * own.scale)
        sizes += (g / op.scale).square().mean((1, 2, 3)).sqrt().tolist()
    return [min(sizes), max(sizes)]
