"""python -m lpd.run [overrides]: trains a method, then tests it."""

import contextlib
import itertools
import logging
import os
import re
import sys
import warnings
import zlib
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from lpd.cli import log_to_terminal, plain_errors
from lpd.common.errors import LpdError, first_line, out_of_memory
from lpd.io.runs.run_folder import note_refusal
from lpd.training.config.hydra_files import (
    CONF,
    is_saved_run,
    read_files_leniently,
    with_lenient_folders,
)
from lpd.training.config.sweeps import Sweep, sweep_of

# These need no + for a new key: Lightning's arguments, and the networks' less usual ones.
_FREE_KEYS = (
    "trainer.",
    "method.block=",
    "method.block.",
    "method.shared=",
    "method.subsets=",
    "method.gradient_step=",
)
_FREE_ON_RESUMING = (*_FREE_KEYS, "data.path=")
log = logging.getLogger("lpd.run")


def _register_resolvers() -> None:
    OmegaConf.register_new_resolver(
        "first_set", lambda *values: next(str(v) for v in values if v is not None), replace=True
    )
    OmegaConf.register_new_resolver("job_folder", _job_folder, replace=True, use_cache=True)


def _job_folder(root: str) -> str | None:
    """Under SLURM, a name that the same command finds again when it is requeued."""
    job = os.environ.get("SLURM_JOB_ID", "")
    if not job.isdecimal():
        return None
    folder = Path(root, f"slurm-{job}-{zlib.crc32(repr(sys.argv[1:]).encode()):08x}")
    is_repeated = any(folder.rglob("metrics.json")) and "SLURM_RESTART_COUNT" not in os.environ
    return None if is_repeated else str(folder)


def train(
    cfg: DictConfig, folder: Path, overrides: list[str], sweep: Sweep | None = None
) -> dict[str, Any]:
    """One run: build, fit, test. Returns its metrics; ranks other than the first return nothing."""
    logging.getLogger("matplotlib").setLevel(logging.WARNING)
    from lpd.io.runs.run_folder import write_metrics
    from lpd.reporting.run_outputs import save_example, summary
    from lpd.training.callbacks.dashboard import log_results
    from lpd.training.config.settings import settings_to_resume, settle
    from lpd.training.fit import fitter_for, require_validation
    from lpd.training.job import Job
    from lpd.training.scoring.testing import test

    _quieten_lightning()
    settings, overrides = settle(cfg, overrides)
    job = Job(settings_to_resume(folder, settings, overrides) or settings, overrides, folder)
    fitter = fitter_for(job)
    if sweep and fitter.starts_ranks:
        raise LpdError(
            "Lightning starts DDP ranks by repeating the command line, which would repeat the "
            "whole sweep.\nRun the jobs without -m, each with its own out=DIR, or sweep with "
            "hydra/launcher=submitit_slurm and hydra.launcher.tasks_per_node=DEVICES."
        )
    if sweep and sweep.is_optimising:
        require_validation(job, "An optimising sweeper")
    advice = "Use recompute=true, or a smaller data.batch_size or image."
    with out_of_memory(advice), contextlib.ExitStack() as stack:
        if job.trainer.is_global_zero:
            job.open(stack, sweep)
        record = fitter.fit()
        if not job.trainer.is_global_zero:
            return {}
        metrics, tested = test(job, fitter.module, record)
        if job.ct_scores:
            metrics |= job.ct_scores.measure(job.model, job.data, job.device)
        window = getattr(job.data, "window", None)
        picture = save_example(folder, tested.example, window, metrics)
        results = metrics, tested.scores, tested.example, window
        log_results(job.trainer.loggers, job.settings, folder, *results)
        write_metrics(folder, metrics)
    print(f"{summary(metrics, job.metrics)}\nResults: {picture or folder}")
    return metrics


def _quieten_lightning() -> None:
    for name in ("pytorch_lightning", "lightning_fabric", "lightning"):
        logging.getLogger(name).setLevel(logging.WARNING)
    # Advice that is wrong here: data are made on the spot, and the stream resumes by itself.
    for start in ("does not have many workers", "resuming from a checkpoint that", "LeafSpec"):
        warnings.filterwarnings("ignore", f".*{start}")
    warnings.filterwarnings("ignore", ".*sync_dist=True")


def _hydra_job(cfg: DictConfig) -> Any:
    log_to_terminal()
    state = HydraConfig.get()
    folder = Path(state.runtime.output_dir)
    overrides = [
        text.lstrip("+") if text.lstrip("+").startswith(_FREE_ON_RESUMING) else text
        for text in state.overrides.task
    ]
    in_sweep = state.mode == RunMode.MULTIRUN
    try:
        if in_sweep and cfg.resume is not None:
            raise LpdError("resume=DIR takes one job's folder, without -m.")
        sweep = sweep_of(state, folder) if in_sweep else None
        # An optimising sweeper reads this. The test set must have no say in its choice.
        return train(cfg, folder, overrides, sweep).get("val_psnr")
    except Exception as error:
        note_refusal(folder, overrides, error)
        if in_sweep:
            log.error("The job in %s failed: %s", folder, first_line(error))
        elif isinstance(error, LpdError):
            sys.exit(f"error: {error}")  # past Hydra, which would add lines of its own
        raise


def _in_one_line(error: Exception) -> str:
    if isinstance(error.__cause__ or error.__context__, LpdError):
        return str(error.__cause__ or error.__context__)
    if isinstance(error, OverrideParseException):
        return (
            f"Hydra cannot read {error.override!r}. Write key=value; a value with spaces, commas, "
            "brackets or accents needs two pairs of quotes: 'key=\"the value\"'."
        )
    text = str(error).split("Config search path")[0].split("full_key:")[0]
    advice = "No such key: see --help."
    if "'ct_scores." in text:
        advice += " Those of ct_scores need ct_scores=default beside them."
    text = re.sub(r"To append to your config.*", advice, text, flags=re.DOTALL)
    return " ".join(text.split())


def _located(arguments: list[str]) -> tuple[list[str], list[str]]:
    """The arguments without any --config-dir, and those folders.

    Hydra looks for --config-path beside lpd's code, and for config.yaml in lpd's conf first.
    """
    flag = r"(--config-path|-cp|--config-dir|-cd)"
    words = [
        part
        for word in arguments
        for part in (word.split("=", 1) if re.match(f"{flag}=", word) else [word])
    ]
    folders = []
    for at, (word, value) in reversed(list(enumerate(itertools.pairwise(words)))):
        if re.fullmatch(flag, word) and Path(value).is_dir():
            folder = str(Path(value).absolute())
            is_main = word in ("--config-path", "-cp") or is_saved_run(Path(value, "config.yaml"))
            words[at : at + 2] = ["--config-path", folder] if is_main else []
            folders += [] if is_main else [folder]
    return words, folders


def main() -> None:
    _register_resolvers()
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Errors come back here instead of being printed.
    is_resuming = any(argument.startswith("resume=") for argument in sys.argv)
    free = _FREE_ON_RESUMING if is_resuming else _FREE_KEYS
    arguments = [
        re.sub(r"^\+(?=callbacks=[a-z]|callbacks=\[[a-z])", "", text) for text in sys.argv[1:]
    ]
    arguments, folders = _located(list(map(with_lenient_folders, arguments)))
    read_files_leniently(folders)
    arguments = [f"++{text}" if text.startswith(free) else text for text in arguments]
    has_direction = any("hydra.sweeper.direction=" in text for text in arguments)
    if "hydra/sweeper=optuna" in arguments and not has_direction:  # Optuna's own is to minimise.
        arguments.insert(
            arguments.index("hydra/sweeper=optuna"), "hydra.sweeper.direction=maximize"
        )
    sys.argv[1:] = arguments
    with plain_errors():
        try:
            hydra.main(str(CONF), "config", version_base="1.3")(_hydra_job)()
        except (HydraException, OmegaConfBaseException) as error:
            raise LpdError(_in_one_line(error)) from error


if __name__ == "__main__":
    main()
