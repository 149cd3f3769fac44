"""Reads the runs under a folder, and merges those that differ only in their seed."""

import json
import os
import zipfile
from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from lpd.common.errors import LpdError, first_line
from lpd.io.runs import run_folder
from lpd.reporting import setup
from lpd.reporting.paper import TITLES, published
from lpd.scores.paired import Paired

# Runs that differ in these alone are one result.
_BOOKKEEPING = ("out", "resume", "seed", "weights_record", "save_predictions")
# An earlier release, which lacked these keys, ran as if they had these values.
_AS_BEFORE = {"data.draws": 1}
_LONGEST_VALUE = 40
_SAME_DB = 1e-5
_ABOUT_TRAINING = ("recipe", "trainer", "weights", "test_weights", "method", "data.batch")


@dataclass
class Run:
    folder: Path
    name: str  # the folder, from the report's
    config: dict[str, Any]
    overrides: list[str]
    metrics: dict[str, Any]
    curves: list[dict[str, float]]

    @cached_property
    def settings(self) -> dict[str, Any]:
        flat: dict[str, Any] = {}
        for group, values in self.config.items():
            if group not in _BOOKKEEPING:
                nested = isinstance(values, dict)
                flat |= (
                    {f"{group}.{k}": v for k, v in values.items()} if nested else {group: values}
                )
        # A key that is not set may also be missing, in a run of an earlier release.
        return {
            key: value for key, value in flat.items() if value not in (None, _AS_BEFORE.get(key))
        }

    @cached_property
    def example(self) -> dict[str, Any]:
        try:
            with np.load(self.folder / run_folder.EXAMPLE_FILE, allow_pickle=False) as arrays:
                return dict(arrays) if {"truth", "image", "window"} <= set(arrays) else {}
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return {}


@dataclass
class Result:
    runs: list[Run]
    varied: dict[str, Any] = field(default_factory=dict)  # the settings that set it apart
    implied: set[str] = field(default_factory=set)  # those of them that its label leaves out
    is_named_by_folder = False
    paired: Paired | None = None  # against another result
    units: int = 0  # the independent ones in that test

    @property
    def first(self) -> Run:
        return self.runs[0]

    @property
    def title(self) -> str:
        name = str(self.first.metrics["method"])
        return TITLES.get(name, name)

    def label(self, separator: str = ", ", without: str = "") -> str:
        shown = {k: v for k, v in self.varied.items() if k != without and k not in self.implied}
        settings = [f"{key.removesuffix('.name')}={value}" for key, value in shown.items()]
        folder = [f"in {self.first.name}"] if self.is_named_by_folder else []
        return separator.join([self.title, *settings, *folder])

    @property
    def caveat(self) -> str:
        return setup.caveat(self.first.config, self.first.metrics)

    def mean(self, name: str) -> float:
        values = [run.metrics.get(name) for run in self.runs]
        return float(np.mean([np.nan if value is None else value for value in values]))

    def spread(self, name: str) -> float:
        """The score's deviation over the test images."""
        return self.mean(f"{name}_std")

    @property
    def seeds(self) -> int:
        """Runs whose seeds made no difference are one run, repeated."""
        scores = [run.metrics["psnr"] for run in self.runs]
        return len(scores) if np.ptp(scores) > _SAME_DB else 1

    def seed_spread(self) -> float:
        scores = [run.metrics["psnr"] for run in self.runs]
        return float(np.std(scores, ddof=1)) if self.seeds > 1 else np.nan


@dataclass
class Problem:
    folder: str
    state: str
    detail: str


def collect(root: Path) -> tuple[list[Result], list[Problem]]:
    if not root.is_dir():
        raise LpdError(f"{root} is not a folder.")
    alike: dict[str, list[Run]] = defaultdict(list)
    problems = []
    for name, subfolders, files in os.walk(root):
        subfolders[:] = sorted(set(subfolders) - {"wandb", ".hydra"}, key=lambda s: (len(s), s))
        if {run_folder.CONFIG_FILE, run_folder.METRICS_FILE, run_folder.ERROR_FILE} & set(files):
            found = _read(Path(name), root)
            if isinstance(found, Run):
                key = json.dumps([found.metrics["method"], found.settings], sort_keys=True)
                while any(run.config["seed"] == found.config["seed"] for run in alike[key]):
                    key += " again"
                alike[key].append(found)
            else:
                problems.append(found)
    if not alike and not problems:
        raise LpdError(f"There are no runs under {root}. Give the folder that lpd.run wrote to.")
    results = [Result(runs) for runs in alike.values()]
    _note_what_varies(results)
    _tell_apart(results)
    order = {title: i for i, title in enumerate(TITLES.values())}
    return sorted(results, key=lambda result: order.get(result.title, len(order))), problems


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
    published(run.config, run.metrics), setup.describe(run.config, run.overrides), result.caveat
    for name in ("psnr", "ssim", "ssim_paper", "runtime_ms", "train_minutes", "parameters"):
        result.mean(name), result.spread(name)
    for name in ("val_psnr", "bias_hu", "noise_hu", *(run.config.get("metrics") or {})):
        result.mean(name), result.spread(name)
    setup.budget(run.metrics)
    json.dumps([run.metrics["method"], run.settings], sort_keys=True)


def _note_what_varies(results: list[Result]) -> None:
    """Notes the keys that somebody set and that differ. The budget has its own column."""
    keys = {run_folder.override_key(o) for r in results for o in r.first.overrides}
    named = {"geometry": "geometry.beam", "operator": "operator.backend"}
    for given in sorted(keys - {"method", "logger", "data.val_count", "data.workers"}):
        is_group = "." not in given and given not in ("weights", "test_weights")
        key = named.get(given, f"{given}.name" if is_group else given)
        values = [(result, _value(result.first, key)) for result in results]
        # Training settings set apart only runs of one method.
        is_about_training = key.startswith(_ABOUT_TRAINING)
        for result, value in values:
            peers = [v for r, v in values if r.title == result.title or not is_about_training]
            is_idle = key.startswith(("recipe", "trainer")) and not result.first.config["train"]
            if (
                value is not None
                and not is_idle
                and len({str(v) for v in peers if v is not None}) > 1
            ):
                result.varied[key] = value
                if _is_implied(given, result, values):
                    result.implied.add(key)


def _is_implied(given: str, result: Result, values: list[tuple[Result, Any]]) -> bool:
    """A default that all rows of a method share, where some other method's run changed it."""
    was_set = given in {run_folder.override_key(text) for text in result.first.overrides}
    return not was_set and len({str(v) for r, v in values if r.title == result.title}) == 1


def _value(run: Run, key: str) -> Any:
    if key == "geometry.file":  # The settings hold the file's content instead.
        typed = [text for text in run.overrides if run_folder.override_key(text) == key]
        return typed[-1].partition("=")[2] if typed else None
    value = run.settings.get(key)
    return value if len(str(value)) <= _LONGEST_VALUE or isinstance(value, str) else None


def _tell_apart(results: list[Result]) -> None:
    """Rows that still read the same get the settings that differ, or else their folders."""
    for last_resort in (False, True):
        twins = defaultdict(list)
        for result in results:
            twins[result.label()].append(result)
        for alike in (group for group in twins.values() if len(group) > 1):
            keys = sorted({key for result in alike for key in result.first.settings})
            differing = [k for k in keys if len({str(_value(r.first, k)) for r in alike}) > 1]
            for result in alike:
                result.is_named_by_folder = last_resort
                its_values = {
                    key: _value(result.first, key) for key in differing if len(differing) <= 3
                }
                result.varied |= {
                    key: value for key, value in its_values.items() if value is not None
                }
