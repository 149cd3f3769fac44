"""Reads the runs under a folder, and merges those that differ only in their seed."""

import json
import os
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from natsort import natsorted

from lpd.common.errors import LpdError, first_line
from lpd.io.runs import run_folder
from lpd.reporting import setup
from lpd.reporting.labels import label_rows
from lpd.reporting.paper import TITLES, published
from lpd.reporting.results import Result, Run

_RUN_FILES = {run_folder.CONFIG_FILE, run_folder.METRICS_FILE, run_folder.ERROR_FILE}
_SCORES = ("psnr", "ssim", "ssim_paper", "val_psnr", "bias_hu", "noise_hu")
_COSTS = ("runtime_ms", "train_minutes", "parameters")


@dataclass
class Problem:
    """A run that has no row, and why."""

    folder: str
    state: str
    detail: str  # for the terminal: it may hold paths and names


def collect(root: Path) -> tuple[list[Result], list[Problem]]:
    """The rows, in the order of the paper's tables, and the runs that gave none."""
    if not root.is_dir():
        raise LpdError(f"{root} is not a folder.")
    found = [_read(folder, root) for folder in _run_folders(root)]
    if not found:
        raise LpdError(f"There are no runs under {root}. Give the folder that lpd.run wrote to.")
    runs = [run for run in found if isinstance(run, Run)]
    names = {name for run in runs for name in _patients(run)}
    for each in found:
        if isinstance(each, Run):
            each.name = _without(names, each.name)
        else:
            each.folder = _without(names, each.folder)
    results = _merged(runs)
    label_rows(results)
    order = {name: i for i, name in enumerate(TITLES)}
    results.sort(key=lambda result: order.get(result.first.metrics["method"], len(order)))
    return results, [problem for problem in found if isinstance(problem, Problem)]


def _patients(run: Run) -> list[str]:
    typed = (run.config["data"].get(key) for key in ("val_patients", "test_patients"))
    lists = (each if isinstance(each, list) else [each] for each in typed)
    names = [*run.metrics.get("test_patients", []), *(name for each in lists for name in each)]
    return [str(name) for name in names if name is not None and len(str(name)) > 2]


def _without(names: set[str], folder: str) -> str:
    for number, name in enumerate(sorted(names, key=lambda name: (-len(name), name)), 1):
        folder = folder.replace(name, f"#{number}")
    return folder


def _run_folders(root: Path) -> Iterator[Path]:
    for name, subfolders, files in os.walk(root):
        subfolders[:] = natsorted(set(subfolders) - {"wandb", ".hydra"})
        if _RUN_FILES & set(files):
            yield Path(name)


def _merged(runs: list[Run]) -> list[Result]:
    """A run that repeats another's seed too gets a row of its own."""
    alike: dict[str, list[Run]] = defaultdict(list)
    for run in runs:
        key = _identity(run)
        while any(other.config["seed"] == run.config["seed"] for other in alike[key]):
            key += " again"
        alike[key].append(run)
    return [Result(seeds) for seeds in alike.values()]


def _identity(run: Run) -> str:
    return json.dumps([run.metrics["method"], run.settings], sort_keys=True)


def _read(folder: Path, root: Path) -> Run | Problem:
    name = str(folder.relative_to(root))
    if (folder / run_folder.ERROR_FILE).exists():
        text = (folder / run_folder.ERROR_FILE).read_text("utf-8", errors="replace")
        return Problem(name, "failed", ": ".join(filter(None, text.splitlines()))[:400])
    try:
        config, overrides = run_folder.read_config(folder)
        if not (folder / run_folder.METRICS_FILE).exists():
            step = max((row["step"] for row in run_folder.read_curves(folder)), default=0)
            steps = config["trainer"]["max_steps"]
            return Problem(name, "unfinished", f"{' '.join(overrides)}: at step {step} of {steps}")
        metrics = run_folder.read_metrics(folder)
        if metrics.get("psnr") is None:
            return Problem(name, "no score", " ".join(overrides))
        run = Run(folder, name, config, overrides, metrics, run_folder.read_curves(folder))
        _try_out(run)
    except LpdError as error:
        return Problem(name, "unreadable", str(error))
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        reason = f"{type(error).__name__}: {first_line(error)}"
        return Problem(
            name, "unreadable", f"Its config.yaml or metrics.json is damaged ({reason})."
        )
    return run


def _try_out(run: Run) -> None:
    """Computes what the report will, so that a damaged file spoils only its own row."""
    result = Result([run])
    for name in (*_SCORES, *_COSTS, *(run.config.get("metrics") or {})):
        result.mean(name)
        result.spread(name)
    published(run.config, run.metrics)
    setup.describe(run.config, run.metrics, run.overrides)
    setup.caveat(run.config, run.metrics)
    setup.budget(run.metrics)
    _identity(run)
    _patients(run)
