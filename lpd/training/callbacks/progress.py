"""One progress bar over all steps, and an early word on how long they will take."""

import logging
import sys
import time
from itertools import pairwise
from typing import Any

from pytorch_lightning import LightningModule, Trainer
from pytorch_lightning.callbacks import ProgressBar
from tqdm.auto import tqdm

log = logging.getLogger(__name__)


class StepProgress(ProgressBar):
    def __init__(self) -> None:
        super().__init__()
        self.enabled = True
        self._bar: Any = None
        self._times: list[float] = []

    def enable(self) -> None:
        self.enabled = True

    def disable(self) -> None:
        self.enabled = False

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._bar = tqdm(
            desc="Training",
            total=trainer.max_steps,
            initial=trainer.global_step,
            unit="step",
            smoothing=0.02,
            disable=not self.enabled,
            mininterval=0.2 if sys.stderr.isatty() else 30,
        )

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        self._bar.set_postfix(self.get_metrics(trainer, pl_module), refresh=False)
        self._bar.update(trainer.global_step - self._bar.n)
        if self.enabled and len(self._times) < 4:
            self._times.append(time.monotonic())
            if len(self._times) == 4:
                self._warn_if_long(trainer)

    def on_train_end(self, *_: Any, **__: Any) -> None:
        if self._bar is not None:
            self._bar.close()

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        total = trainer.num_test_batches[0]
        is_hidden = None if self.enabled else True  # None hides it where there is no terminal.
        self._bar = tqdm(desc="Testing", total=total, unit="batch", disable=is_hidden)

    def on_test_batch_end(self, *_: Any, **__: Any) -> None:
        self._bar.update()

    on_exception = on_test_end = on_train_end

    def _warn_if_long(self, trainer: Trainer) -> None:
        # The quickest, since the first steps pay for compiling.
        seconds = min(b - a for a, b in pairwise(self._times)) * trainer.accumulate_grad_batches
        hours = seconds * (trainer.max_steps - trainer.global_step) / 3600
        if hours >= 1:
            self._bar.clear()
            log.warning(
                "This run will take about %.1f hours. Ctrl-C saves it and resume=DIR goes on. "
                "For less, use recipe=quick, trainer.max_steps=N or data.downscale=4.",
                hours,
            )
