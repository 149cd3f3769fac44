"""Scores a model in float32, just as `lpd.load` runs it; and tunes FBP and TV."""

import itertools
import logging
import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import torch
from lightning_fabric.utilities.data import sized_len
from pytorch_lightning.utilities.model_helpers import is_overridden
from torch import Tensor
from tqdm.auto import tqdm

from lpd.data.base import BatchStream, evenly_spaced
from lpd.data.batch import Batch, to_batch
from lpd.data.mayo import MayoData
from lpd.io import model_file
from lpd.io.names import MODEL_FILE
from lpd.methods.base import Tuned, Unrolled
from lpd.methods.reconstructor import Reconstructor
from lpd.physics.forward_models import Linear
from lpd.training.job import Job
from lpd.training.metrics import all_scores, psnr

_BUDGET = ("steps", "batch_size", "train_minutes", "started_from")
log = logging.getLogger(__name__)


class Split:
    """Any DataModule's train, val or test batches, within the Trainer's limit, for the model."""

    def __init__(self, job: Job, name: str) -> None:
        self.data, self.name, self.device = job.data, name, job.device
        self.model = job.model.to(job.device)
        self.data.prepare_data()
        self.data.setup("test" if name == "test" else "fit")
        is_offered = is_overridden(f"{name}_dataloader", self.data)
        loader = getattr(self.data, f"{name}_dataloader")() if is_offered else None
        self.loader: Iterable[Any] = [] if loader is None else loader
        count, limit = sized_len(self.loader), getattr(job.trainer, f"limit_{name}_batches")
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


def test(job: Job, record: dict[str, Any] | None) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The run's metrics and example. A model that the run made gets `record`, with its scores."""
    model, method = job.model.eval(), job.model.method
    model.record = record or model.record
    model_file.save(model, job.folder / MODEL_FILE)  # A failed test then loses nothing.
    split = Split(job, "test")
    if split.count == 0 and job.settings["trainer"]["limit_test_batches"] != 0:
        log.warning("There are no test data, so there is no score.")
    with torch.compiler.set_stance("force_eager"):
        scores, example = score(split)
    if record:
        model.record["scores"] = scores
        model_file.save(model, job.folder / MODEL_FILE)
    tuned = {method.setting: method.value} if isinstance(method, Tuned) else {}
    metrics = {"method": method.name, "forward_model": model.forward_model.name} | scores
    metrics |= {"parameters": job.parameters + len(tuned)} | tuned
    metrics |= {key: model.record.get(key) for key in _BUDGET}
    metrics |= {k: v for k, v in model.record.items() if k in ("kept_step", "validation_gain")}
    if isinstance(job.data, MayoData):
        metrics["test_patients"] = job.data.patients["test"]
    return metrics, example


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
    if primal.ndim == 5:  # a volume's middle slice and row
        primal, dual = (each[:, :, each.shape[2] // 2] for each in (primal, dual))
    return {"iterations": torch.tensor(shown), "primal": primal, "dual": dual}


@torch.no_grad()
def tune(split: Split) -> bool:
    """Sets FBP's cutoff or TV's weight to the value with the best PSNR, if there are data."""
    model, method = split.model, split.model.method
    assert isinstance(method, Tuned)
    if split.count == 0:
        log.warning("No validation data to tune on: method.%s=%g.", method.setting, method.value)
        return False
    batches = split.sample(max(2, method.tuning_pixels // math.prod(model.geometry.image_shape)))

    def quality(value: float) -> float:
        method.arguments[method.setting] = value
        scores = [psnr(*b.comparable(model(b.measurement, b.op))) for b in batches]
        result = float(torch.cat(scores).mean())
        log.info("%s=%.3g: %.2f dB on validation data", method.setting, value, result)
        return result

    method.arguments[method.setting] = maximise(quality, method.first_guess, method.largest)
    return True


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
        op, g = batch.op or model.forward_model, batch.measurement[:, None]
        if type(op) is not Linear:  # Its scale is the operator's norm, which is slow to find.
            op, g = op.linearised(g * op.scale)
            g = g / op.scale
        sizes += g.flatten(1).square().mean(1).sqrt().tolist()
    return [min(sizes), max(sizes)]
