"""Pictures, the table of scores and the model, for wandb and TensorBoard."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.loggers import Logger, TensorBoardLogger, WandbLogger
from torch import Tensor

from lpd.common.array_type import Array
from lpd.common.words import counted
from lpd.io.names import MODEL_FILE
from lpd.io.runs import colours
from lpd.io.runs.image_results import Label, Scores
from lpd.io.runs.privacy import may_upload, shareable_record


class ValidationPictures(Callback):
    """At each validation: the first image's truth, reconstruction and error, side by side."""

    def __init__(self, window: tuple[float, float] | None, may_upload: bool) -> None:
        self.window, self.may_upload = window, may_upload

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if batch_idx or trainer.sanity_checking or not trainer.is_global_zero:
            return
        loggers = _taking_pictures(trainer.loggers, self.may_upload)
        if loggers:
            panels = _panels(outputs["images"][0], outputs["truth"][0], self.window)
            log_picture(loggers, "validation", panels, trainer.global_step)


def middle_slice(image: Tensor) -> Tensor:
    return image if image.ndim == 2 else image[len(image) // 2]


def _taking_pictures(loggers: list[Logger], may_upload: bool) -> list[Logger]:
    kinds = (TensorBoardLogger, WandbLogger) if may_upload else TensorBoardLogger
    return [logger for logger in loggers if isinstance(logger, kinds)]


def _panels(result: Tensor, wanted: Tensor, window: tuple[float, float] | None) -> Array:
    image, truth = (middle_slice(each).float().cpu().numpy() for each in (result, wanted))
    window = window or colours.window_of(truth)
    panels = colours.grey(truth, window), colours.grey(image, window)
    return np.hstack([*panels, colours.error(image, truth, window)])


def log_picture(loggers: list[Logger], name: str, picture: Array, step: int) -> None:
    """`picture` is `(rows, columns, 3)` bytes."""
    for logger in loggers:
        if isinstance(logger, WandbLogger):
            logger.log_image(name, [picture], step)
        elif isinstance(logger, TensorBoardLogger):
            logger.experiment.add_image(name, picture, step, dataformats="HWC")


def log_results(
    loggers: list[Logger],
    settings: dict[str, Any],
    folder: Path,
    metrics: dict[str, Any],
    scores: Scores,
    example: dict[str, Any],
    window: tuple[float, float] | None,
) -> None:
    step = metrics.get("steps") or 0
    viewers = _taking_pictures(loggers, may_upload(settings, "pictures"))
    if example and viewers:
        panels = _panels(example["image"], example["truth"], window)
        log_picture(viewers, "reconstruction", panels, step)
        if "primal" in example:
            # A row for each channel, and a column for each step.
            channels = example["primal"].float().numpy().swapaxes(0, 1)
            rows = [np.hstack([colours.stretched(f) for f in steps]) for steps in channels]
            log_picture(viewers, "iterates", np.vstack(rows), step)
    for logger in loggers:
        if isinstance(logger, WandbLogger):
            _log_scores(logger, metrics, scores)
            if may_upload(settings, "model"):
                _log_model(logger.experiment, folder, metrics["method"])


def _log_scores(logger: WandbLogger, metrics: dict[str, Any], scores: Scores) -> None:
    """Patients go as numbers, from 1 in the order of scores.csv."""
    summary = shareable_record(metrics)
    if "test_patients" in summary:
        summary["test_patients"] = len(summary["test_patients"])
        summary["test_set"] = counted(summary["test_patients"], "patient")
    logger.experiment.summary.update(summary)
    if scores:
        patients = dict.fromkeys(label.patient for label in scores if label.patient)
        numbers = {patient: number for number, patient in enumerate(patients, 1)}
        columns = [*Label._fields, *next(iter(scores.values()))]
        rows = [
            [label.image, numbers.get(label.patient), label.draw, *values.values()]
            for label, values in scores.items()
        ]
        logger.log_table("scores", columns, rows, step=metrics.get("steps") or 0)


def _log_model(run: Any, folder: Path, method: str) -> None:
    import wandb

    name = re.sub(r"[^\w.-]", "-", f"{method}-{run.id}", flags=re.ASCII)
    artifact = wandb.Artifact(name, "model")
    with artifact.new_file(MODEL_FILE, "wb") as file:  # A copy, as wandb notes where a file lies.
        file.write((folder / MODEL_FILE).read_bytes())
    run.log_artifact(artifact)
