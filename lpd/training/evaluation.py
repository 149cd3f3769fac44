"""Scores a model in float32, just as `lpd.load` runs it; and tunes FBP and TV."""

import logging
import math
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from lpd.data.base import Batch, ScanData, evenly_spaced
from lpd.methods.base import Tuned, Unrolled
from lpd.methods.reconstructor import Reconstructor
from lpd.physics.forward_models import ForwardModel
from lpd.training.metrics import all_scores, psnr

log = logging.getLogger(__name__)
Limit = int | float | None


def limited_batches(data: ScanData, split: str, limit: Limit) -> list[range]:
    """As in Lightning, a whole number counts batches and a float is a share of them."""
    batches = data.batches(split)
    return batches[: math.ceil(limit * len(batches)) if isinstance(limit, float) else limit]


def on_device(data: ScanData, batch: Any, device: torch.device) -> Batch:
    return Batch(*data.on_after_batch_transfer(data.transfer_batch_to_device(batch, device, 0), 0))


def held_out(data: ScanData, split: str, indices: Sequence[int], device: torch.device) -> Batch:
    return on_device(data, data.held_out_batch(split, indices), device)


@torch.no_grad()
def score(
    model: Reconstructor, data: ScanData, batches: list[range], device: torch.device
) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """Means and spreads over the test images, and the middle one for pictures."""
    values: dict[str, list[float]] = defaultdict(list)
    example: dict[str, Tensor] = {}
    for indices in tqdm(batches, desc="Testing", unit="batch", disable=None):
        batch = held_out(data, "test", indices, device)
        started = time.perf_counter()
        image, truth = (each.cpu() for each in batch.comparable(model(batch.measurement, batch.op)))
        values["runtime_ms"].append(1000 * (time.perf_counter() - started) / len(image))
        for name, scores in all_scores(image, truth.cpu()).items():
            values[name] += scores.tolist()
        if (middle := batches[-1].stop // 2) in indices:
            i = indices.index(middle)
            example = {"truth": truth[i].cpu(), "image": image[i]}
            example |= _iterates(model, batch.measurement[i], batch.op or model.forward_model)
    # The lower median leaves out the first call, which builds the projector.
    runtimes = sorted(values.pop("runtime_ms", []))
    results: dict[str, Any] = dict.fromkeys(["psnr", "ssim", "ssim_paper", "runtime_ms"])
    for name, per_image in values.items():
        results |= {name: float(np.mean(per_image)), f"{name}_std": float(np.std(per_image))}
        results["runtime_ms"] = runtimes[(len(runtimes) - 1) // 2]
    return results | {"test_images": len(values["psnr"])}, example


def _iterates(model: Reconstructor, measurement: Tensor, op: ForwardModel) -> dict[str, Tensor]:
    """The first two primal channels and the first dual one, after up to five of the steps."""
    method = model.method
    if not isinstance(method, Unrolled):
        return {}
    shown = sorted({math.ceil(method.iterations * k / 5) for k in range(1, 6)})
    states = [
        (f[0, :2].cpu(), h[0, :1].cpu())
        for f, h in method.iterates(op, model.scaled(measurement, op))
    ]
    kept = [states[number - 1 - method.iterations] for number in shown]
    primal, dual = (torch.stack(parts).half() for parts in zip(*kept, strict=True))
    return {"iterations": torch.tensor(shown), "primal": primal, "dual": dual}


@torch.no_grad()
def tune(model: Reconstructor, data: ScanData, batches: list[range], device: torch.device) -> None:
    """Sets FBP's cutoff or TV's weight to the value with the best validation PSNR."""
    method = model.method
    assert isinstance(method, Tuned)
    wanted = max(2, method.tuning_pixels // math.prod(data.shape))
    truth, measurement, *_ = held_out(data, "val", evenly_spaced(batches[-1].stop, wanted), device)

    def quality(value: float) -> float:
        method.arguments[method.setting] = value
        result = float(psnr(model(measurement), truth).mean())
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
def data_range(model: Reconstructor, data: ScanData, device: torch.device) -> list[float]:
    """The least and greatest RMS line integral in a sample of the training data."""
    sizes = []
    for number in range(8):
        batch = on_device(data, data.training_batch(0, 1, number * data.reuse), device)
        op = batch.op or model.forward_model
        op, g = op.linearised(model.scaled(batch.measurement, op))
        sizes += (g / op.scale).square().mean((1, 2, 3)).sqrt().tolist()
    return [min(sizes), max(sizes)]
