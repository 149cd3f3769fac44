"""Builds a run's parts from its settings, and opens its folder and logs."""

import logging
import shutil
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from pytorch_lightning.loggers import WandbLogger

from lpd.common.errors import LpdError, one_of
from lpd.data.stream import BatchStream
from lpd.io.runs import run_folder
from lpd.io.runs.privacy import shareable
from lpd.io.runs.run_folder import CHECKPOINT_FILE
from lpd.io.runs.wandb_run import wandb_run
from lpd.training.assembly import model_assembly
from lpd.training.assembly.data_assembly import build_ct_scores, build_data, scan_of
from lpd.training.assembly.trainer_assembly import build_trainer
from lpd.training.callbacks.checkpoints import KeepLast
from lpd.training.callbacks.curve_logger import CurveLogger
from lpd.training.config.settings import Settings, section
from lpd.training.config.sweeps import Sweep, run_name
from lpd.training.config.targets import OWN_LOGGERS, with_targets

log = logging.getLogger(__name__)


class Job:
    """The model, data and Trainer of one run. Building them checks settings and writes nothing."""

    def __init__(self, settings: Settings, overrides: list[str], folder: Path) -> None:
        self.settings, self.overrides, self.folder = settings, overrides, folder
        self.recipe = model_assembly.build_recipe(settings)
        self.scan = scan = scan_of(settings["data"])
        if scan is not None:
            settings["geometry"] = scan.geometry.to_dict()
        self.model = model_assembly.build_model(settings, self.recipe)
        if self.model.geometry is None:
            _refuse_geometry(overrides, self.model.forward_model.name)
        self.parameters = sum(weight.numel() for weight in self.model.parameters())
        with section(settings, "data") as values:
            shared = {"seed": settings["seed"], "reuse": self.recipe.reuse}
            shared["weights_marks"] = (settings.get("weights_record") or {}).get("marks")
            self.data = build_data(values, self.model.forward_model, scan, shared, overrides)
        if "_target_" not in settings["logger"]:
            one_of("logger.name", settings["logger"]["name"], OWN_LOGGERS)
        self.keeper = KeepLast(folder, settings["checkpoint"]["every_n_steps"])
        self.metrics = _metrics(settings)
        self.curves = CurveLogger(folder, self.metrics)
        self.ct_scores = build_ct_scores(settings, self.data)
        default = "last" if scan is None else "best"
        weights = one_of("test_weights", settings.get("test_weights") or default, ("last", "best"))
        self.tests_the_best = weights == "best"
        self.trainer = build_trainer(settings, folder, self.data, self.keeper, self.curves)
        self.device = self.trainer.strategy.root_device
        self.resumed = None if settings["resume"] is None else Path(settings["resume"])

    @property
    def test_set(self) -> str:
        if isinstance(self.data, BatchStream):
            return self.data.test_set_name()
        return f"{type(self.data).__name__}'s test set"

    def open(self, stack: ExitStack, sweep: Sweep | None) -> None:
        """Claims the folder and starts the logs, until `stack` closes. For rank zero alone."""
        in_place = self.resumed is not None and self.resumed.resolve() == self.folder.resolve()
        stack.enter_context(run_folder.claimed(self.folder, in_place, self.overrides))
        for name in (run_folder.CURVES_FILE, CHECKPOINT_FILE):
            if self.resumed and not in_place and (self.resumed / name).exists():
                shutil.copy(self.resumed / name, self.folder)
        run_folder.write_config(self.folder, self.settings, self.overrides)
        for logger in self.trainer.loggers:
            logger.log_hyperparams(shareable(self.settings))
            stack.callback(logger.finalize, "success")
        method = self.model.method
        options = self.settings["logger"]
        backend = model_assembly.backend_name(self.model, self.device)
        log.info(
            "%s with %s parameters, on the %s operator (%s). Writing to %s",
            *(method.name, f"{self.parameters:,}", backend, self.device, self.folder),
        )
        if "_target_" in options or options["name"] != "wandb":
            return
        name = run_name(method.name, self.overrides, sweep, self.folder)
        group = sweep and sweep.name
        run = wandb_run(
            options, self.folder, name=name, group=group, config=shareable(self.settings)
        )
        wandb = WandbLogger(experiment=stack.enter_context(run))
        self.trainer.loggers = [*self.trainer.loggers, wandb]


def _refuse_geometry(overrides: list[str], operator: str) -> None:
    for key in map(run_folder.override_key, overrides):
        if key.startswith("geometry") or key == "data.downscale":
            raise LpdError(f"{key} has no effect: the operator {operator} takes no geometry.")


def _metrics(settings: Settings) -> dict[str, Any]:
    """The user's metrics: dotted names, or a `_target_` with arguments. Null takes one out."""
    given = settings.get("metrics") or {}
    if not isinstance(given, dict):
        raise LpdError(f"metrics={given} gives no name. Write +metrics.NAME=module.function.")
    named = {name: value for name, value in given.items() if value is not None}
    return {name: with_targets(f"metrics.{name}", value) for name, value in named.items()}
