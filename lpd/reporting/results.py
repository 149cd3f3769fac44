"""Reads the runs under a folder, and merges those that differ only in their seed."""

import json
import os
import re
import zipfile
from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from lpd.errors import LpdError
from lpd.io import run_folder
from lpd.reporting.paper import TITLES

# Settings that have no bearing on a result.
_INCIDENTAL = re.compile(
    r"(out|resume|seed|train|compile|recompute|weights_record|logger|checkpoint|method\.name"
    r"|data\.(workers|val_count)|trainer\.(?!max_steps|precision).*)(\..*)?"
)


@dataclass
class Run:
    folder: Path
    config: dict[str, Any]
    overrides: list[str]
    metrics: dict[str, Any]

    @cached_property
    def settings(self) -> dict[str, Any]:
        flat: dict[str, Any] = {}
        for group, values in self.config.items():
            nested = isinstance(values, dict)
            flat |= {f"{group}.{k}": v for k, v in values.items()} if nested else {group: values}
        unused = () if self.config["train"] else ("recipe.", "trainer.")
        return {
            key: value
            for key, value in flat.items()
            if not (_INCIDENTAL.fullmatch(key) or key.startswith(unused))
        }

    @cached_property
    def example(self) -> dict[str, Any]:
        try:
            with np.load(self.folder / run_folder.EXAMPLE_FILE, allow_pickle=False) as arrays:
                return dict(arrays)
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return {}


@dataclass
class Result:
    runs: list[Run]
    varied: dict[str, Any] = field(default_factory=dict)  # the settings that set it apart

    @property
    def first(self) -> Run:
        return self.runs[0]

    @property
    def title(self) -> str:
        name = str(self.first.metrics["method"])
        return TITLES.get(name, name)

    def label(self, separator: str = ", ", without: str = "") -> str:
        settings = [
            f"{k.removesuffix('.name')}={v}" for k, v in self.varied.items() if k != without
        ]
        return separator.join([self.title, *settings])

    def mean(self, name: str) -> float:
        values = [run.metrics.get(name) for run in self.runs]
        return float(np.mean([np.nan if value is None else value for value in values]))

    def spread(self, name: str) -> float:
        """Over seeds where there are several, else over the test images."""
        if len(self.runs) == 1:
            return self.mean(f"{name}_std")
        return float(np.std([run.metrics[name] for run in self.runs], ddof=1))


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
                alike[json.dumps([found.metrics["method"], found.settings], sort_keys=True)].append(
                    found
                )
            else:
                problems.append(found)
    if not alike and not problems:
        raise LpdError(f"There are no runs under {root}. Give the folder that lpd.run wrote to.")
    results = [Result(runs) for runs in alike.values()]
    _note_what_varies(results)
    order = {title: i for i, title in enumerate(TITLES.values())}
    return sorted(results, key=lambda result: order.get(result.title, len(order))), problems


def _read(folder: Path, root: Path) -> Run | Problem:
    name = str(folder.relative_to(root))
    if (folder / run_folder.ERROR_FILE).exists():
        text = (folder / run_folder.ERROR_FILE).read_text(errors="replace")
        return Problem(name, "failed", ": ".join(filter(None, text.splitlines()))[:400])
    try:
        config, overrides = run_folder.read_config(folder)
        if not (folder / run_folder.METRICS_FILE).exists():
            step = max((row["step"] for row in run_folder.read_curves(folder)), default=0)
            steps = config["trainer"]["max_steps"]
            return Problem(name, "unfinished", f"{' '.join(overrides)}: at step {step} of {steps}")
        metrics = run_folder.read_metrics(folder)
    except LpdError as error:
        return Problem(name, "unreadable", str(error))
    if metrics.get("psnr") is None:
        return Problem(name, "no score", " ".join(overrides))
    return Run(folder, config, overrides, metrics)


def _note_what_varies(results: list[Result]) -> None:
    """Of the keys that somebody set, those whose values differ; the budget has its own column."""
    keys = {run_folder.override_key(o) for r in results for o in r.first.overrides}
    named = {"geometry": "geometry.beam", "operator": "operator.backend"}
    for given in sorted(keys):
        key = named.get(given, given if "." in given or given == "weights" else f"{given}.name")
        holders = [result for result in results if key in result.first.settings]
        # Training settings set apart only runs of one method.
        is_about_training = key.startswith(("recipe", "trainer", "weights", "method", "data.batch"))
        for result in holders:
            peers = [r for r in holders if r.title == result.title or not is_about_training]
            is_set = result.first.settings[key] is not None
            if is_set and len({str(peer.first.settings[key]) for peer in peers}) > 1:
                result.varied[key] = result.first.settings[key]
