"""What a run learns from its training and validation data, besides weights."""

import functools
import itertools
import logging
import math
from collections.abc import Iterable

import torch

from lpd.core.batch import Batch
from lpd.core.method import Tuned
from lpd.data.stream import BatchStream
from lpd.methods.tuning import maximise
from lpd.scores.image import psnr
from lpd.training.scoring.split import Split

log = logging.getLogger(__name__)


@torch.no_grad()
def validation_psnr(split: Split) -> float | None:
    """The model's PSNR as it is now, in float32. None if there are no validation data."""
    model, was_training = split.model, split.model.training
    model.eval()
    with torch.compiler.set_stance("force_eager"):
        scores = [psnr(*b.comparable(model(b.measurement, b.op))).cpu() for b in split]
    model.train(was_training)
    return float(torch.cat(scores).double().mean()) if scores else None


@torch.no_grad()
def tune(split: Split) -> bool:
    """Sets a classical method's setting to the value with the best PSNR, if there are data."""
    model, method = split.model, split.model.method
    assert isinstance(method, Tuned)
    if split.count == 0:
        log.warning("No validation data to tune on: method.%s=%g.", method.setting, method.value)
        return False
    pixels = math.prod(model.forward_model.domain.shape)
    batches = split.sample(max(2, method.tuning_pixels // pixels))

    def quality(value: float) -> float:
        method.arguments[method.setting] = value
        scores = [psnr(*b.comparable(model(b.measurement, b.op))) for b in batches]
        result = float(torch.cat(scores).mean())
        keys = method.setting, *method.other_settings
        tried = ", ".join(f"{key}={method.arguments[key]:.3g}" for key in keys)
        log.info("%s: %.2f dB on validation data", tried, result)
        return result

    is_open = method.setting in method.open_settings
    others = {key: method.other_settings[key] for key in method.open_settings[is_open:]}
    is_ct, trials = model.forward_model.modality == "ct", []
    for values in itertools.product(*others.values()):
        chosen = dict(zip(others, values, strict=True))
        method.arguments |= chosen
        scored = functools.cache(quality)
        best = maximise(scored, method, is_ct) if is_open else method.arguments[method.setting]
        trials.append((scored(best), chosen | {method.setting: best}))
    method.arguments |= max(trials, key=lambda trial: trial[0])[1]
    return True


@torch.no_grad()
def data_range(split: Split) -> list[float]:
    """The least and greatest RMS line integral in a sample of the training data."""
    model, data, sizes = split.model, split.data, []
    batches: Iterable[Batch] = itertools.islice(split, 8)
    if isinstance(data, BatchStream):
        batches = (split.ready(data.training_batch(0, 1, n * data.reuse)) for n in range(8))
    for batch in batches:
        op = batch.op or model.forward_model
        g = op.range.batch(batch.measurement, "data")
        op = op.unscaled()
        op, g = op.linearised(g * op.scale)
        g = g / op.scale
        sizes += g.flatten(1).abs().square().mean(1).sqrt().tolist()
    return [min(sizes), max(sizes)]
