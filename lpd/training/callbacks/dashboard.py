"""Pictures, the table of scores and the model, for wandb and TensorBoard."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.loggers import Logger, TensorBoardLogger, WandbLogger
from torch import Tensor

from lpd.common.array_type import Array
from lpd.io.names import MODEL_FILE
from lpd.io.runs import colours
from lpd.io.runs.image_results import Label, Scores


class ValidationPictures(Callback):
    """At each validation: the first image's truth, reconstruction and error, side by side."""

    def __init__(self, window: tuple[float, float] | None) -> None:
        self.window = window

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
        if _take_pictures(trainer.loggers):
            panels = _panels(outputs["images"][0], outputs["truth"][0], self.window)
            log_picture(trainer.loggers, "validation", panels, trainer.global_step)


def middle_slice(image: Tensor) -> Tensor:
    return image if image.ndim == 2 else image[len(image) // 2]


def _take_pictures(loggers: list[Logger]) -> bool:
    return any(isinstance(logger, WandbLogger | TensorBoardLogger) for logger in loggers)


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
    folder: Path,
    metrics: dict[str, Any],
    scores: Scores,
    example: dict[str, Any],
    window: tuple[float, float] | None,
) -> None:
    step = metrics.get("steps") or 0
    if example and _take_pictures(loggers):
        panels = _panels(example["image"], example["truth"], window)
        log_picture(loggers, "reconstruction", panels, step)
        if "primal" in example:
            # A row for each channel, and a column for each step.
            channels = example["primal"].float().numpy().swapaxes(0, 1)
            rows = [np.hstack([colours.stretched(f) for f in steps]) for steps in channels]
            log_picture(loggers, "iterates", np.vstack(rows), step)
    for logger in loggers:
        if isinstance(logger, WandbLogger):
            _log_to_wandb(logger, folder, metrics, scores)


def _log_to_wandb(
    logger: WandbLogger, folder: Path, metrics: dict[str, Any], scores: Scores
) -> None:
    import wandb

    run = logger.experiment
    run.summary.update(metrics)
    if scores:
        columns = [*Label._fields, *next(iter(scores.values()))]
        rows = [[*label, *values.values()] for label, values in scores.items()]
        logger.log_table("scores", columns, rows, step=metrics.get("steps") or 0)
    name = re.sub(r"[^\w.-]", "-", f"{metrics['method']}-{run.id}", flags=re.ASCII)
    artifact = wandb.Artifact(name, "model")
    # From the folder itself, where wandb would keep a second copy in the user's home.
    artifact.add_file(str(folder / MODEL_FILE), policy="immutable", skip_cache=True)
    run.log_artifact(artifact)
