"""Tests a run's model in Lightning's loop: in float32 and on one device, as `lpd.load` runs it."""

import logging
import math
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np
import torch
from lightning_fabric.plugins.environments import LightningEnvironment
from pytorch_lightning import Callback, LightningModule, Trainer
from torch import Tensor

from lpd.common.devices import true_float32
from lpd.core.batch import Batch, to_batch
from lpd.core.method import Tuned, Unrolled
from lpd.core.reconstructor import Reconstructor
from lpd.data.stream import BatchStream
from lpd.io.names import MODEL_FILE
from lpd.io.runs import model_file
from lpd.io.runs.image_results import Label, Scores, predictions_writer, write_scores
from lpd.io.runs.run_folder import PREDICTIONS_FILE, SCORES_FILE
from lpd.scores.functions import USUAL
from lpd.training.assembly.trainer_assembly import lightning_errors
from lpd.training.callbacks.checkpoints import KeepLast
from lpd.training.callbacks.dashboard import middle_slice
from lpd.training.job import Job
from lpd.training.module import ReconstructionModule
from lpd.training.scoring.evaluation import validation_psnr
from lpd.training.scoring.split import Split

_BUDGET = ("steps", "batch_size", "train_minutes", "started_from")
log = logging.getLogger(__name__)


class Recorder(Callback):
    """Keeps each test image's scores, and the middle image for pictures."""

    def __init__(self, data: Any, batches: int | None) -> None:
        self.data, self.batches = data, batches or 0
        self.scores: Scores = {}
        self.example: dict[str, Tensor] = {}
        self.runtimes: list[float] = []
        self.signature = np.zeros(3)
        self.save: Callable[..., None] | None = None

    def on_test_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        images, truth = outputs["images"].cpu(), outputs["truth"].cpu()
        numbers = range(len(self.scores), len(self.scores) + len(images))
        labels = list(map(Label, numbers))
        if isinstance(self.data, BatchStream):
            labels = list(map(self.data.test_label, numbers))
            for label, *pair in zip(labels, images, truth, strict=True):
                self.data.note_test_image(label.image, *pair)
        for i, label in enumerate(labels):
            self.scores[label] = {name: float(each[i]) for name, each in outputs["scores"].items()}
            if label.draw == 0:
                self.signature += _signature(truth[i], label.image)
        self.runtimes.append(1000 * outputs["seconds"] / len(images))
        if self.save:
            self.save(labels, images.numpy(), truth.numpy())
        if batch_idx == self.batches // 2:
            assert isinstance(pl_module, ReconstructionModule)
            model = pl_module.model
            i = len(images) // 2 * (self.batches % 2)
            self.example = {"truth": middle_slice(truth[i]), "image": middle_slice(images[i])}
            self.example |= _iterates(model, to_batch(batch, model.forward_model), i)

    def summary(self) -> dict[str, Any]:
        results: dict[str, Any] = dict.fromkeys([*USUAL, "runtime_ms"])
        for name in next(iter(self.scores.values()), ()):
            values = [each[name] for each in self.scores.values()]
            results |= {name: float(np.mean(values)), f"{name}_std": float(np.std(values))}
        if self.runtimes:  # The lower median leaves out the first call, which builds the projector.
            results["runtime_ms"] = sorted(self.runtimes)[(len(self.runtimes) - 1) // 2]
        return results | {"test_images": len(self.scores)}


def test(
    job: Job, module: ReconstructionModule, record: dict[str, Any] | None
) -> tuple[dict[str, Any], Recorder]:
    """The run's metrics. A model that the run made gets `record`, with its scores."""
    model = job.model.eval()
    method = job.model.method
    model.record = record or model.record
    model_file.save(model, job.folder / MODEL_FILE)  # A failed test then loses nothing.
    recorder = _recorded(job, module)
    scores = recorder.summary()
    if record:
        model.record["scores"] = scores
        model_file.save(model, job.folder / MODEL_FILE)

    metrics: dict[str, Any] = {
        "method": method.name,
        "forward_model": model.forward_model.name,
    } | scores
    metrics["val_psnr"] = validation_psnr(Split(job, "val"))
    metrics["parameters"] = job.parameters
    if isinstance(method, Tuned):
        metrics["parameters"] += 1 + len(method.other_settings)
        metrics |= {key: method.arguments[key] for key in method.other_settings}
        metrics[method.setting] = round(method.value) if method.is_count else method.value
    metrics |= {key: model.record.get(key) for key in _BUDGET}
    metrics |= {k: v for k, v in model.record.items() if k in ("kept_step", "validation_gain")}
    if model.geometry is None and getattr(job.data, "has_one_geometry", True):
        metrics["spaces"] = f"{model.forward_model.domain} to {model.forward_model.range}"
    metrics["has_own_loss"] = module.has_own_loss
    metrics["test_set"] = job.test_set
    metrics["test_draws"] = 1 + max((label.draw for label in recorder.scores), default=0)
    metrics["test_signature"] = recorder.signature.tolist()
    if isinstance(job.data, BatchStream):
        metrics |= job.data.test_facts()
    return metrics, recorder


def _recorded(job: Job, module: ReconstructionModule) -> Recorder:
    split = Split(job, "test")
    recorder = Recorder(job.data, split.count)
    for name in (SCORES_FILE, PREDICTIONS_FILE) if job.resumed else ():
        (job.folder / name).unlink(missing_ok=True)  # They are of the weights before.
    if split.count == 0:
        if job.settings["trainer"]["limit_test_batches"] != 0:
            log.warning("There are no test data, so there is no score.")
        return recorder
    with ExitStack() as stack, torch.compiler.set_stance("force_eager"), lightning_errors():
        if job.settings.get("save_predictions"):
            recorder.save = stack.enter_context(predictions_writer(job.folder))
        _tester(job, recorder, split.count).test(module, datamodule=job.data, verbose=False)
    if recorder.scores:
        write_scores(job.folder, recorder.scores)
    return recorder


def _tester(job: Job, recorder: Recorder, batches: int | None) -> Trainer:
    """A Trainer on one device, with the run's callbacks and loggers."""
    trainer: Any = job.trainer
    callbacks = [each for each in trainer.callbacks if not isinstance(each, KeepLast)]
    return Trainer(
        accelerator=job.device.type,
        devices=[job.device.index or 0] if job.device.type == "cuda" else 1,
        plugins=[LightningEnvironment()],
        callbacks=[recorder, *callbacks],
        logger=[logger for logger in trainer.loggers if logger is not job.curves] or False,
        enable_progress_bar=trainer.progress_bar_callback is not None,
        enable_checkpointing=any(each in callbacks for each in trainer.checkpoint_callbacks),
        enable_model_summary=job.settings["trainer"].get("enable_model_summary", False),
        limit_test_batches=batches,
        use_distributed_sampler=False,
        inference_mode=False,
        default_root_dir=job.folder,
    )


def _signature(truth: Tensor, number: int) -> Any:
    """Sums that tell sets of images apart, yet agree between machines that round otherwise."""
    values = truth.double().numpy()
    ripple = np.cos(np.arange(values.size) * 0.618 + number).reshape(values.shape)
    return np.array([values.size, np.sum(values**2), np.sum(values**2 * (1 + ripple))])


@true_float32()
def _iterates(model: Reconstructor, batch: Batch, index: int) -> dict[str, Tensor]:
    """The first two primal channels and the first dual one, after up to five of the steps."""
    if not isinstance(model.method, Unrolled):
        return {}
    count = model.method.iterations
    shown = sorted({math.ceil(count * k / 5) for k in range(1, 6)})
    every = model.iterates(batch.measurement[index], batch.op and batch.op.of_sample(index))
    states = [(f[0, :2].cpu() / model.unit, h[0, :1].cpu()) for f, h in every][-count:]
    kept = [states[number - 1] for number in shown]
    stacks = (torch.stack(parts) for parts in zip(*kept, strict=True))
    primal, dual = ((each.abs() if each.is_complex() else each).half() for each in stacks)
    if primal.ndim < 4 or dual.ndim != primal.ndim:
        return {}  # They are no pictures.
    if primal.ndim == 5:  # a volume's middle slice and row
        primal, dual = (each[:, :, each.shape[2] // 2] for each in (primal, dual))
    return {"iterations": torch.tensor(shown), "primal": primal, "dual": dual}
