"""One run, from its settings to the files in its folder: train or tune, then test."""

import logging
import shlex
import shutil
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import Trainer
from pytorch_lightning.loggers import WandbLogger

from lpd.data.base import ScanData
from lpd.data.mayo import Mayo
from lpd.errors import LpdError, one_of
from lpd.io import model_file, run_folder
from lpd.io.names import MODEL_FILE
from lpd.io.run_folder import CHECKPOINT_FILE
from lpd.io.wandb_run import wandb_run
from lpd.methods.base import Tuned
from lpd.methods.reconstructor import Reconstructor
from lpd.physics.backends.choice import resolve_backend
from lpd.training import assembly, evaluation, speed
from lpd.training.checkpoints import AtomicCheckpointIO, KeepLast, read_checkpoint
from lpd.training.curve_logger import CurveLogger
from lpd.training.module import ReconstructionModule
from lpd.training.progress import StepProgress
from lpd.training.settings import Settings

log = logging.getLogger(__name__)


@dataclass
class Outcome:
    metrics: dict[str, Any]
    example: dict[str, torch.Tensor]
    window: tuple[float, float]


class Job:
    """Building a job checks its settings and writes nothing."""

    def __init__(self, settings: Settings, overrides: list[str], folder: Path) -> None:
        self.settings, self.overrides, self.folder = settings, overrides, folder
        self.recipe = assembly.build_recipe(settings)
        self.model: Reconstructor = assembly.build_model(settings, self.recipe)
        self.data: ScanData = assembly.build_data(settings, self.model, self.recipe)
        self.keeper = KeepLast(folder, settings["checkpoint"]["every_n_steps"])
        self.curves = CurveLogger(folder)
        self.trainer: Trainer = assembly.build_trainer(
            settings,
            callbacks=[StepProgress(), self.keeper],
            logger=self.curves,
            plugins=[AtomicCheckpointIO()],
            default_root_dir=folder,
        )
        self.wandb: WandbLogger | None = None
        one_of("logger.name", settings["logger"]["name"], ("csv", "wandb"))

        self.resumed = None if settings["resume"] is None else Path(settings["resume"])
        last = self.resumed / CHECKPOINT_FILE if self.resumed else None
        self.checkpoint = last if last and last.exists() else None
        self.first_step = read_checkpoint(last)["global_step"] if last and last.exists() else 0
        if settings["weights"] is not None and self.checkpoint is None:
            assembly.start_from(self.model, str(settings["weights"]))
        self.parameters = sum(weight.numel() for weight in self.model.parameters())
        self.trains = settings["train"] and self.parameters > 0
        self._check_data()

    def _check_data(self) -> None:
        method = self.model.method
        self.tunes = isinstance(method, Tuned) and method.arguments[method.setting] is None
        if self.trains and not self.data.count("train"):
            raise LpdError(
                "No patient is left to train on. Add patients to the store, or name fewer in "
                "data.val_patients and data.test_patients."
            )
        if isinstance(method, Tuned) and self.tunes and not self._batches("val"):
            self.tunes = False
            log.warning(
                "No validation data to tune on: method.%s=%g.", method.setting, method.value
            )
        if self.parameters and not (self.trains or self.checkpoint or self.settings["weights"]):
            log.warning("train=false without weights=NAME_OR_PATH tests an untrained network.")

    def _batches(self, split: str) -> list[range]:
        limit = self.settings["trainer"][f"limit_{split}_batches"]
        return evaluation.limited_batches(self.data, split, limit)

    @property
    def device(self) -> torch.device:
        return self.trainer.strategy.root_device

    @property
    def starts_ranks(self) -> bool:
        """Whether Lightning itself, rather than a cluster, would start further processes."""
        environment = getattr(self.trainer.strategy, "cluster_environment", None)
        is_external = environment is not None and environment.creates_processes_externally
        return bool(self.trains) and self.trainer.world_size > 1 and not is_external

    def open(self, stack: ExitStack, sweep: str | None) -> None:
        """Claims the folder and starts the logs. Rank zero alone does this."""
        in_place = self.resumed is not None and self.resumed.resolve() == self.folder.resolve()
        stack.enter_context(run_folder.claimed(self.folder, in_place, self.overrides))
        if self.resumed and not in_place:
            for name in (run_folder.CURVES_FILE, CHECKPOINT_FILE):
                if (self.resumed / name).exists():
                    shutil.copy(self.resumed / name, self.folder)
        run_folder.write_config(self.folder, self.settings, self.overrides)
        if self.trains:
            self.curves.rewind(self.first_step)
        if self.trains and self.first_step < self.trainer.max_steps:
            # A finished run that is trained further is unfinished again.
            (self.folder / run_folder.METRICS_FILE).unlink(missing_ok=True)
        if (options := self.settings["logger"])["name"] == "wandb":
            name = " ".join(self.overrides)[:120] or self.model.method.name
            run = wandb_run(options, self.folder, name=name, group=sweep, config=self.settings)
            self.wandb = WandbLogger(experiment=stack.enter_context(run))
            self.trainer.loggers = [self.curves, self.wandb]
        backend = resolve_backend(
            self.model.forward_model.backend, self.device, self.model.geometry
        )
        log.info(
            "%s with %s parameters, on the %s operator (%s). Writing to %s",
            *(self.model.method.name, f"{self.parameters:,}", backend, self.device, self.folder),
        )

    def fit(self) -> None:
        module = ReconstructionModule(self.model, self.recipe, self.settings["seed"])
        if self.checkpoint and not (self.trains and self.first_step < self.trainer.max_steps):
            module.load_state_dict(read_checkpoint(self.checkpoint)["state_dict"])
        elif self.trains:
            speed.keep_freed_memory()
            if self.settings["compile"]:
                speed.compile_blocks(self.model, str(self.trainer.precision), self.device.type)
            if not self.data.count("val"):
                self.trainer.limit_val_batches = 0
            with assembly.lightning_errors():
                self.trainer.fit(module, self.data, ckpt_path=self.checkpoint, weights_only=True)

    def test(self) -> Outcome:
        """Saves the model before testing it, so that a failed test loses nothing."""
        model = self.model.to(self.device).eval()
        if self.tunes:
            evaluation.tune(model, self.data, self._batches("val"), self.device)
        is_new = self.tunes or (self.folder / CHECKPOINT_FILE).exists()
        if is_new:
            model.record = self._record()
        model_file.save(model, self.folder / MODEL_FILE)
        with torch.compiler.set_stance("force_eager"):
            scores, example = evaluation.score(model, self.data, self._batches("test"), self.device)
        if is_new:
            model.record["scores"] = scores
            model_file.save(model, self.folder / MODEL_FILE)
        method = model.method
        tuned = {method.setting: method.value} if isinstance(method, Tuned) else {}
        budget = {key: model.record.get(key) for key in ("steps", "batch_size", "train_minutes")}
        budget["started_from"] = model.record.get("started_from")
        names = {"method": method.name, "forward_model": model.forward_model.name}
        metrics = names | scores | {"parameters": self.parameters + len(tuned)} | tuned | budget
        if isinstance(self.data, Mayo):
            metrics["test_patients"] = self.data.patients["test"]
        return Outcome(metrics, example, self.data.window)

    def _record(self) -> dict[str, Any]:
        record = {
            "command": shlex.join(["python", "-m", "lpd.run", *self.overrides]),
            "seed": self.settings["seed"],
            "data": {key: value for key, value in self.settings["data"].items() if key != "path"},
        }
        if self.tunes:
            return record
        checkpoint = read_checkpoint(self.folder / CHECKPOINT_FILE)
        ranks, accumulated = self.trainer.world_size, self.trainer.accumulate_grad_batches
        return record | {
            "steps": checkpoint["global_step"],
            "batch_size": self.data.batch_size * ranks * accumulated,
            "train_minutes": checkpoint["callbacks"][self.keeper.state_key]["seconds"] / 60,
            "threads": torch.get_num_threads(),
            "data_range": evaluation.data_range(self.model, self.data, self.device),
            "started_from": self.settings.get("weights_record"),
        }
