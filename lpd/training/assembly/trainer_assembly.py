"""Builds Lightning's Trainer from `trainer.*` and `callbacks`."""

import inspect
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning_fabric.plugins.environments import ClusterEnvironment
from pytorch_lightning import Callback, LightningDataModule, Trainer
from pytorch_lightning.callbacks import ProgressBar
from pytorch_lightning.loggers import Logger
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from lpd.common.devices import choose_device
from lpd.common.errors import LpdError, first_line, positive_number, suggest, whole_number
from lpd.data.stream import BatchStream
from lpd.io.runs.privacy import may_upload
from lpd.training.assembly import slurm
from lpd.training.assembly.speed import usable_precision
from lpd.training.callbacks.checkpoints import AtomicCheckpointIO
from lpd.training.callbacks.dashboard import ValidationPictures
from lpd.training.callbacks.progress import StepProgress
from lpd.training.config import targets
from lpd.training.config.settings import Settings

_LIMITS = "limit_val_batches", "limit_test_batches"


def build_trainer(
    settings: Settings, folder: Path, data: LightningDataModule, keeper: Callback, curves: Logger
) -> Trainer:
    """The Trainer, with the user's callbacks and loggers beside lpd's."""
    options = _checked(dict(settings["trainer"]))
    loggers = [curves]
    callbacks = [
        *targets.build_callbacks("callbacks", settings.get("callbacks"), folder),
        *targets.build_callbacks("trainer.callbacks", options.pop("callbacks", None), folder),
        ValidationPictures(getattr(data, "window", None), may_upload(settings, "pictures")),
        keeper,
    ]
    has_bar = any(isinstance(callback, ProgressBar) for callback in callbacks)
    if options.get("enable_progress_bar", True) and not has_bar:
        callbacks.insert(0, StepProgress())
    if "_target_" in settings["logger"]:
        loggers = [*loggers, targets.build_logger("logger", settings["logger"], folder)]
    given = options.pop("logger", True)
    if isinstance(given, dict):
        loggers = [*loggers, targets.build_logger("trainer.logger", given, folder)]
    elif not isinstance(given, bool):
        raise LpdError("trainer.logger must be true, false or have a _target_. See logger=.")
    options = {key: targets.with_targets(f"trainer.{key}", value) for key, value in options.items()}
    if isinstance(data, BatchStream) and options.get("overfit_batches"):
        # Lightning would cut the endless stream into epochs, each with new samples.
        batches = options.pop("overfit_batches")
        data.overfit_batches = whole_number("trainer.overfit_batches", batches)
    plugins = options.pop("plugins", None) or []
    plugins = [AtomicCheckpointIO(), *(plugins if isinstance(plugins, list) else [plugins])]
    if not any(isinstance(plugin, ClusterEnvironment) for plugin in plugins):
        plugins += slurm.environments(options["devices"], options.get("num_nodes", 1))
    lpd_options: dict[str, Any] = {
        "max_epochs": -1,
        "check_val_every_n_epoch": None,
        "num_sanity_val_steps": 0,
        "use_distributed_sampler": not isinstance(data, BatchStream),
        "enable_model_summary": False,
        "default_root_dir": folder,
        "callbacks": callbacks,
        "logger": given and loggers,
        "plugins": plugins,
    }
    options["enable_checkpointing"] = True  # KeepLast always saves.
    with lightning_errors(ValueError, TypeError, RuntimeError):
        return Trainer(**lpd_options | options)


def _checked(options: dict[str, Any]) -> dict[str, Any]:
    known = inspect.signature(Trainer).parameters
    for key in options:
        if key not in known:
            raise LpdError(f"trainer.{key} is not an argument of Lightning.{suggest(key, known)}")
    steps = options.pop("fast_dev_run", False)
    if steps:  # Lightning's own would save nothing to test.
        options |= dict.fromkeys(["max_steps", *_LIMITS], int(steps))
    for key in ("max_steps", "log_every_n_steps"):
        options[key] = whole_number(f"trainer.{key}", options[key])
    for key in _LIMITS:
        if options[key] is not None:
            positive_number(f"trainer.{key}", options[key], or_zero=True)
    if isinstance(options["val_check_interval"], int):
        # Steps, where Lightning counts batches; and a short run is validated at its end.
        steps = min(options["val_check_interval"], options["max_steps"])
        options["val_check_interval"] = steps * options.get("accumulate_grad_batches", 1)
    if options["accelerator"] in ("auto", "gpu", "cuda"):
        # Apple's GPU is left out, since every projection would be a round trip.
        wanted = "auto" if options["accelerator"] == "auto" else "cuda"
        device = choose_device(wanted, "trainer.accelerator", _own_gpu(options["devices"]))
        options["accelerator"] = device.type
    options["precision"] = usable_precision(options["precision"], options["accelerator"])
    return options


def _own_gpu(devices: Any) -> int | None:
    """The one that Lightning will give this process, if there is such a one."""
    if isinstance(devices, str) and "," in devices:
        devices = [int(part) for part in devices.split(",") if part.strip().isdecimal()]
    present = range(torch.cuda.device_count())
    chosen = devices if isinstance(devices, list) else present
    rank = int(os.environ.get("LOCAL_RANK") or os.environ.get("SLURM_LOCALID") or 0)
    index = chosen[rank % len(chosen)] if chosen else None
    return index if index in present else None


@contextmanager
def lightning_errors(*also: type[Exception]) -> Iterator[None]:
    """Turns Lightning's refusals, and errors of the kinds in `also`, into ours."""
    kinds: tuple[type[Exception], ...] = (MisconfigurationException, *also)
    try:
        yield
    except kinds as error:
        raise LpdError(f"Lightning refuses the trainer.* settings: {first_line(error)}.") from error
    except RuntimeError as error:
        if not str(error).startswith("Early stopping conditioned on metric"):
            raise
        reason = first_line(error)
        raise LpdError(f"{reason}. lpd logs val_psnr, val_ssim and train_loss.") from error
