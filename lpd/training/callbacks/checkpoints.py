"""`last.ckpt`: written whole or not at all, on a schedule and when the run is told to stop."""

import io
import os
import signal
import threading
import time
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import LightningModule, Trainer
from pytorch_lightning.callbacks import Checkpoint
from pytorch_lightning.plugins.io import TorchCheckpointIO

from lpd.common.atomic import write_bytes
from lpd.common.errors import LpdError, first_line, whole_number
from lpd.common.formats import VERSIONS, check_version
from lpd.common.quoting import shell_override
from lpd.io.runs.run_folder import CHECKPOINT_FILE
from lpd.training.assembly import slurm

# SLURM and submitit warn of a time limit with the last two.
_NAMES = ("SIGINT", "SIGTERM", "SIGUSR1", "SIGUSR2")
_SIGNALS = [getattr(signal, name) for name in _NAMES if hasattr(signal, name)]
# A full-size step takes seconds, so a count of steps alone could put hours at risk.
MAX_UNSAVED_SECONDS = 600


class Stopped(SystemExit):
    """Ends a whole sweep, where an ordinary error would end one job."""


def read_checkpoint(path: Path) -> dict[str, Any]:
    """Lightning's dictionary, on the CPU. Nothing in the file is run."""
    try:
        checkpoint = dict(torch.load(path, map_location="cpu", weights_only=True))
    except Exception as error:  # torch raises half a dozen kinds for a damaged file.
        raise LpdError(
            f"{path} is truncated or not a checkpoint ({first_line(error)[:80]}). Copy it again, "
            "or remove it to resume from the first step."
        ) from error
    check_version("checkpoint", checkpoint.get("format_version"), path)
    return checkpoint


class AtomicCheckpointIO(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        buffer = io.BytesIO()
        torch.save({**checkpoint, "format_version": VERSIONS["checkpoint"]}, buffer)
        write_bytes(Path(path), buffer.getvalue())

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return read_checkpoint(Path(path))


class KeepLast(Checkpoint):
    """Saves `last.ckpt`, and counts the training time of all the run's stretches."""

    def __init__(self, folder: Path, every_n_steps: int) -> None:
        self.folder = folder
        self.every_n_steps = whole_number("checkpoint.every_n_steps", every_n_steps)
        self.seconds = 0.0
        self._saved_at = 0.0
        self._saved_step = 0
        self._signal = 0
        self._old_handlers: dict[signal.Signals, Any] = {}

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._saved_at = time.monotonic()
        self._saved_step = trainer.global_step
        if threading.current_thread() is threading.main_thread():
            for number in _SIGNALS:
                self._old_handlers[number] = signal.signal(number, self._request_stop)

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if (batch_idx + 1) % trainer.accumulate_grad_batches:
            return
        on_any_rank = trainer.strategy.reduce_boolean_decision
        stop = on_any_rank(bool(self._signal), all=False)
        overdue = on_any_rank(time.monotonic() - self._saved_at > MAX_UNSAVED_SECONDS, all=False)
        if stop or overdue or trainer.global_step % self.every_n_steps == 0:
            self._save(trainer)
        if stop:
            self._stop(trainer)

    def _stop(self, trainer: Trainer) -> None:
        number, self._signal = self._signal, 0
        if "SUBMITIT_EXECUTOR" in os.environ and number == signal.SIGTERM:
            return  # submitit waits for its own signal, which follows, to requeue the job.
        if number not in (0, signal.SIGINT, signal.SIGTERM) and trainer.is_global_zero:
            launchers_handler = self._old_handlers[signal.Signals(number)]
            if callable(launchers_handler):
                launchers_handler(number, None)
            else:
                slurm.requeue()
        command = f"python -m lpd.run {shell_override('resume', self.folder)}"
        raise Stopped(f"Stopped and saved at step {trainer.global_step}. Go on with: {command}")

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._save(trainer)
        self._restore_handlers()

    def on_exception(self, *_: Any, **__: Any) -> None:
        self._restore_handlers()

    def state_dict(self) -> dict[str, Any]:
        return {"seconds": self.seconds}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.seconds = state_dict["seconds"]

    def _save(self, trainer: Trainer) -> None:
        if trainer.global_step == self._saved_step:
            return
        if not all(weight.isfinite().all() for weight in trainer.lightning_module.parameters()):
            raise LpdError(
                f"The weights are not finite at step {trainer.global_step}. The last checkpoint "
                "is untouched: resume with a lower recipe.lr."
            )
        now = time.monotonic()
        self.seconds += now - self._saved_at
        self._saved_at, self._saved_step = now, trainer.global_step
        trainer.save_checkpoint(self.folder / CHECKPOINT_FILE, weights_only=False)

    def _request_stop(self, number: int, _: Any) -> None:
        if self._signal and number == signal.SIGINT:
            raise KeyboardInterrupt  # A second Ctrl-C does not wait.
        if self._signal in (0, signal.SIGTERM):
            self._signal = number

    def _restore_handlers(self) -> None:
        while self._old_handlers:
            signal.signal(*self._old_handlers.popitem())
