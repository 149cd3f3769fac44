"""One run, from its settings to the files in its folder: train or tune, then test."""

import logging
import shlex
import shutil
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning.loggers import WandbLogger

from lpd.common.devices import keep_freed_memory
from lpd.common.errors import LpdError, one_of
from lpd.data.base import BatchStream
from lpd.data.mayo import MayoData
from lpd.io import model_file, run_folder
from lpd.io.names import MODEL_FILE
from lpd.io.run_folder import CHECKPOINT_FILE
from lpd.io.wandb_run import wandb_run
from lpd.methods.base import Tuned
from lpd.physics.projectors.choice import resolve_backend
from lpd.training import evaluation, model_assembly, speed
from lpd.training.checkpoints import KeepLast, read_checkpoint
from lpd.training.curve_logger import CurveLogger
from lpd.training.data_assembly import build_data, scan_of
from lpd.training.keep_best import KeepBest
from lpd.training.module import ReconstructionModule
from lpd.training.settings import Settings, section
from lpd.training.targets import OWN_LOGGERS
from lpd.training.trainer_assembly import build_trainer, lightning_errors

log = logging.getLogger(__name__)


@dataclass
class Outcome:
    metrics: dict[str, Any]
    example: dict[str, torch.Tensor]
    window: tuple[float, float] | None


class Job:
    """Building a job checks its settings and writes nothing."""

    def __init__(self, settings: Settings, overrides: list[str], folder: Path) -> None:
        self.settings, self.overrides, self.folder = settings, overrides, folder
        self.recipe = model_assembly.build_recipe(settings)
        if (scan := scan_of(settings["data"])) is not None:
            settings["geometry"] = scan.geometry.to_dict()
        self.model = model_assembly.build_model(settings, self.recipe)
        with section(settings, "data") as values:
            shared = {"seed": settings["seed"], "reuse": self.recipe.reuse}
            self.data = build_data(values, self.model.forward_model, scan, shared, overrides)
        self.parameters = sum(weight.numel() for weight in self.model.parameters())
        self.trains = settings["train"] and self.parameters > 0
        if "_target_" not in settings["logger"]:
            one_of("logger.name", settings["logger"]["name"], OWN_LOGGERS)

        self.keeper = KeepLast(folder, settings["checkpoint"]["every_n_steps"])
        self.best = KeepBest() if scan is not None and self.trains else None
        self.curves = CurveLogger(folder)
        callbacks: list[Any] = [*filter(None, [self.best]), self.keeper]
        self.trainer = build_trainer(settings, folder, self.data, callbacks, [self.curves])
        self.wandb: WandbLogger | None = None

        self.resumed = None if settings["resume"] is None else Path(settings["resume"])
        last = self.resumed / CHECKPOINT_FILE if self.resumed else None
        self.checkpoint = last if last and last.exists() else None
        self.first_step = self._choose_starting_weights()
        if self.trains and isinstance(self.data, BatchStream) and not self.data.count("train"):
            raise LpdError(self.data.no_training_data)

    def _choose_starting_weights(self) -> int:
        """Returns the step that training starts from."""
        model, weights = self.model, self.settings["weights"]
        is_untrained = weights is None and self.checkpoint is None
        if self.parameters and (self.trains or not model.method.fits_any_geometry):
            model.unit = self.data.unit if isinstance(self.data, BatchStream) else 1.0
        if self.checkpoint:
            saved = read_checkpoint(self.checkpoint)
            model.unit = saved.get("lpd", {}).get("unit", 1.0)
            return int(saved["global_step"])
        if weights is not None:
            model_assembly.start_from(model, str(weights), keeps_unit=not self.trains)
        if self.parameters and is_untrained and not self.trains:
            log.warning("train=false without weights=NAME_OR_PATH tests an untrained network.")
        return 0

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
        for logger in self.trainer.loggers:
            logger.log_hyperparams(self.settings)
            stack.callback(logger.finalize, "success")
        options = self.settings["logger"]
        if "_target_" not in options and options["name"] == "wandb":
            name = " ".join(self.overrides)[:120] or self.model.method.name
            run = wandb_run(options, self.folder, name=name, group=sweep, config=self.settings)
            self.wandb = WandbLogger(experiment=stack.enter_context(run))
            self.trainer.loggers = [*self.trainer.loggers, self.wandb]
        backend = resolve_backend(
            self.model.forward_model.backend, self.device, self.model.geometry
        )
        log.info(
            "%s with %s parameters, on the %s operator (%s). Writing to %s",
            *(self.model.method.name, f"{self.parameters:,}", backend, self.device, self.folder),
        )

    def learn(self) -> bool:
        """Trains, tunes, or does neither. Returns whether the model is this run's own."""
        method = self.model.method
        if isinstance(method, Tuned):
            return method.arguments[method.setting] is None and self._tune(method)
        if not (self.trains or self.checkpoint):
            return False
        module = ReconstructionModule(self.model, self.recipe, self.settings["seed"])
        if self.trains and self.first_step < self.trainer.max_steps:
            self._train(module)
        elif self.checkpoint:
            saved = read_checkpoint(self.checkpoint)
            module.load_state_dict(saved["state_dict"])
            if self.best:
                self.best.load_state_dict(saved["callbacks"][self.best.state_key])
        if self.trainer.is_global_zero:
            self.model.record = self._origin() | self._budget()
            self.model.record |= self.best.restore(module) if self.best else {}
        return True

    def _tune(self, method: Tuned) -> bool:
        validation = self._split("val")
        if validation.count == 0:
            log.warning(
                "No validation data to tune on: method.%s=%g.", method.setting, method.value
            )
            return False
        evaluation.tune(validation)
        self.model.record = self._origin()
        return True

    def _train(self, module: ReconstructionModule) -> None:
        keep_freed_memory()
        if self.best and not self.checkpoint:
            self.best.start(
                module, evaluation.score(self._split("val"))[0]["psnr"] or -float("inf")
            )
        if self.settings["compile"]:
            speed.compile_blocks(self.model, str(self.trainer.precision), self.device.type)
        if isinstance(self.data, BatchStream) and not self.data.count("val"):
            self.trainer.limit_val_batches = 0
        with lightning_errors():
            self.trainer.fit(
                module, datamodule=self.data, ckpt_path=self.checkpoint, weights_only=True
            )

    def test(self, is_own: bool) -> Outcome:
        """Saves the model before testing it, so that a failed test loses nothing."""
        model, method = self.model.eval(), self.model.method
        model_file.save(model, self.folder / MODEL_FILE)
        split = self._split("test")
        if split.count == 0 and self.settings["trainer"]["limit_test_batches"] != 0:
            log.warning("There are no test data, so there is no score.")
        with torch.compiler.set_stance("force_eager"):
            scores, example = evaluation.score(split)
        if is_own:
            model.record["scores"] = scores
            model_file.save(model, self.folder / MODEL_FILE)
        tuned = {method.setting: method.value} if isinstance(method, Tuned) else {}
        kept = ("steps", "batch_size", "train_minutes", "started_from")
        budget = {key: model.record.get(key) for key in kept}
        names = {"method": method.name, "forward_model": model.forward_model.name}
        metrics = names | scores | {"parameters": self.parameters + len(tuned)} | tuned | budget
        metrics |= {k: v for k, v in model.record.items() if k in ("kept_step", "validation_gain")}
        if isinstance(self.data, MayoData):
            metrics["test_patients"] = self.data.patients["test"]
        return Outcome(metrics, example, getattr(self.data, "window", None))

    def _split(self, name: str) -> evaluation.Split:
        self.data.prepare_data()
        self.data.setup("test" if name == "test" else "fit")
        limit = getattr(self.trainer, f"limit_{name}_batches")
        return evaluation.Split(self.data, name, limit, self.model.to(self.device), self.device)

    def _origin(self) -> dict[str, Any]:
        data = self.settings["data"]
        return {
            "command": shlex.join(["python", "-m", "lpd.run", *self.overrides]),
            "seed": self.settings["seed"],
            "data": {key: value for key, value in data.items() if not key.endswith("path")},
        }

    def _budget(self) -> dict[str, Any]:
        checkpoint = read_checkpoint(self.folder / CHECKPOINT_FILE)
        training = self._split("train")
        size = getattr(self.data, "batch_size", None) or len(next(iter(training)).truth)
        return {
            "steps": checkpoint["global_step"],
            "batch_size": size * self.trainer.world_size * self.trainer.accumulate_grad_batches,
            "train_minutes": checkpoint["callbacks"][self.keeper.state_key]["seconds"] / 60,
            "threads": torch.get_num_threads(),
            "data_range": evaluation.data_range(training),
            "started_from": self.settings.get("weights_record"),
        }
