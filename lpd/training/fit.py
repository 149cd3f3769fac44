"""What a run does to its model before the test: it trains it, tunes it, or only loads it."""

import logging
from typing import Any

import torch

from lpd.common.devices import keep_freed_memory
from lpd.common.errors import LpdError
from lpd.common.quoting import command_line
from lpd.core.method import Tuned
from lpd.data.stream import BatchStream
from lpd.io.runs.privacy import shareable, shareable_overrides
from lpd.io.runs.run_folder import CHECKPOINT_FILE, METRICS_FILE
from lpd.training.assembly import speed
from lpd.training.assembly.model_assembly import backend_name, start_from
from lpd.training.assembly.trainer_assembly import lightning_errors
from lpd.training.callbacks.checkpoints import read_checkpoint
from lpd.training.callbacks.keep_best import KeepBest
from lpd.training.held_out import note_training_data, require_unseen
from lpd.training.job import Job
from lpd.training.module import ReconstructionModule
from lpd.training.scoring import evaluation
from lpd.training.scoring.held_out_checks import warn_of_other_data
from lpd.training.scoring.split import Split

log = logging.getLogger(__name__)


class Loading:
    """Takes a checkpoint's or a model file's weights. Only `fit` writes or computes."""

    starts_ranks = False  # Lightning itself, rather than a cluster, starts further processes.

    def __init__(self, job: Job, learns_unit: bool = False) -> None:
        self.job, model = job, job.model
        last = job.resumed and job.resumed / CHECKPOINT_FILE
        self.checkpoint = last if last and last.exists() else None
        self.saved = read_checkpoint(self.checkpoint) if self.checkpoint else {}
        if job.parameters and (learns_unit or not model.method.fits_any_geometry):
            model.unit = job.data.unit if isinstance(job.data, BatchStream) else 1.0
        is_trained = learns_unit or bool(self.saved)
        if job.settings.get("test_weights") == "best" and job.parameters and not is_trained:
            raise LpdError(
                "test_weights=best picks among the validations of this run, which trains nothing. "
                "Leave it out, and name the weights to test with weights=."
            )
        self.module = ReconstructionModule(model, job.recipe, job.settings["seed"], job.metrics)
        if self.saved:
            model.unit = self.saved.get("lpd", {}).get("unit", 1.0)
            self.module.load_state_dict(self.saved["state_dict"])
            model.record = dict(job.settings.get("weights_record") or {})
        elif job.settings["weights"] is not None:
            start_from(model, str(job.settings["weights"]), keeps_unit=not learns_unit)
            if not learns_unit:
                warn_of_other_data(job.settings, job.test_set)
        elif job.parameters and not learns_unit:
            log.warning("train=false without weights=NAME_OR_PATH tests an untrained network.")
        require_unseen(model, job.data, "val", "test")
        if is_trained:
            note_training_data(model, job.data)

    def fit(self) -> dict[str, Any] | None:
        """Returns the model's record, if this run has made the model."""
        is_own = self.saved and self.job.trainer.is_global_zero
        return _origin(self.job) | _budget(self.job) | self._kept(self._best()) if is_own else None

    def _best(self) -> KeepBest | None:
        best = KeepBest()
        if not self.job.tests_the_best and best.state_key not in self.saved.get("callbacks", ()):
            return None
        if self.saved:
            best.load_state_dict(self.saved["callbacks"][best.state_key])
        return best

    def _kept(self, best: KeepBest | None) -> dict[str, Any]:
        """Gives the model the best weights. The last may have had no validation yet."""
        if best is None:
            return {}
        step = max(self.job.trainer.global_step, self.saved.get("global_step", 0))
        best.offer(self.module, evaluation.validation_psnr(Split(self.job, "val")), step)
        return best.restore(self.module)


class Tuning(Loading):
    """Chooses a classical method's setting on validation data."""

    def fit(self) -> dict[str, Any] | None:
        return _origin(self.job) if evaluation.tune(Split(self.job, "val")) else None


class Training(Loading):
    def __init__(self, job: Job) -> None:
        super().__init__(job, learns_unit=True)
        if isinstance(job.data, BatchStream) and not job.data.count("train"):
            raise LpdError(job.data.no_training_data)
        if job.settings.get("test_weights") == "best":
            require_validation(job, "test_weights=best")
        elif job.settings["weights"] and not (job.settings.get("test_weights") or self.saved):
            job.tests_the_best = Split(job, "val").count != 0
        if job.settings.get("cuda_graph"):
            _require_capturable(job, self.module)
            self.module.use_cuda_graph()
        environment = getattr(job.trainer.strategy, "cluster_environment", None)
        is_external = environment is not None and environment.creates_processes_externally
        self.starts_ranks = job.trainer.world_size > 1 and not is_external

    def fit(self) -> dict[str, Any] | None:
        job = self.job
        step = self.saved.get("global_step", 0)
        best = self._best()
        if best and not self.saved and (job.scan is not None or job.settings["weights"]):
            best.start(self.module, evaluation.validation_psnr(Split(job, "val")))
        if job.trainer.is_global_zero:
            job.curves.rewind(step)
        if step < job.trainer.max_steps:
            vars(job.trainer)["callbacks"][:0] = [best] if best else []
            self._train()
        if not job.trainer.is_global_zero:
            return None
        return _origin(job) | _budget(job) | self._kept(best)

    def _train(self) -> None:
        job, path = self.job, self.checkpoint
        (job.folder / METRICS_FILE).unlink(missing_ok=True)  # Trained further, it is unfinished.
        keep_freed_memory()
        if job.settings["compile"]:
            speed.compile_blocks(job.model, str(job.trainer.precision), job.device.type)
        if isinstance(job.data, BatchStream) and not job.data.count("val"):
            job.trainer.limit_val_batches = 0
        with lightning_errors():
            job.trainer.fit(self.module, datamodule=job.data, ckpt_path=path, weights_only=True)


def _require_capturable(job: Job, module: ReconstructionModule) -> None:
    needs = {
        "a GPU": job.device.type == "cuda",
        "operator=triton, since the others wait": backend_name(job.model, job.device) == "triton",
        "trainer.devices=1": job.trainer.world_size == 1,
        "recompute=false": not job.settings["recompute"],
        "a method without a loss of its own": not module.has_own_loss,
    }
    for need, is_met in needs.items():
        if not is_met:
            raise LpdError(f"cuda_graph=true needs {need}.")


def require_validation(job: Job, needed_by: str) -> None:
    if Split(job, "val").count == 0:
        raise LpdError(
            f"{needed_by} needs validation data, and this run has none. Add some, as with "
            "data.val_patients or data.val_share, and leave trainer.limit_val_batches above 0."
        )


def fitter_for(job: Job) -> Loading:
    """Chooses among the three, and gives the model its starting weights."""
    method = job.model.method
    if isinstance(method, Tuned):
        return Tuning(job) if method.open_settings else Loading(job)
    return Training(job) if job.settings["train"] and job.parameters else Loading(job)


def _origin(job: Job) -> dict[str, Any]:
    return {
        "command": command_line(["python", "-m", "lpd.run", *shareable_overrides(job.overrides)]),
        "seed": job.settings["seed"],
        "data": shareable(job.settings["data"], "data."),
        "marks": job.model.record.get("marks"),
    }


def _budget(job: Job) -> dict[str, Any]:
    checkpoint = read_checkpoint(job.folder / CHECKPOINT_FILE)
    training, earlier = Split(job, "train"), job.settings.get("weights_record")
    size = getattr(job.data, "batch_size", None) or len(next(iter(training)).truth)
    return {
        "steps": checkpoint["global_step"],
        "batch_size": size * job.trainer.world_size * job.trainer.accumulate_grad_batches,
        "train_minutes": checkpoint["callbacks"][job.keeper.state_key]["seconds"] / 60,
        "threads": torch.get_num_threads(),
        "data_range": evaluation.data_range(training),
        "started_from": earlier and {key: earlier[key] for key in earlier if key != "marks"},
    }
