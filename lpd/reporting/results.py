"""A finished run, and a row of the report: the runs that differ only in their seed."""

import zipfile
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from lpd.io.runs import run_folder
from lpd.reporting import setup
from lpd.reporting.paper import FIRST_IMAGES, TITLES
from lpd.scores.paired import Paired

# Runs that differ in these alone are one result.
_BOOKKEEPING = ("out", "resume", "seed", "weights_record", "save_predictions")
# An earlier release, which lacked these keys, ran as if they had these values.
_AS_BEFORE = {"data.draws": 1}
_SAME_DB = 1e-5


@dataclass
class Run:
    folder: Path
    name: str  # the folder, from the report's, with any patient's name left out
    config: dict[str, Any]
    overrides: list[str]
    metrics: dict[str, Any]
    curves: list[dict[str, float]]

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The config by dotted keys, without those that leave the result as it is."""
        flat: dict[str, Any] = {}
        for group, values in self.config.items():
            if group in _BOOKKEEPING:
                continue
            if isinstance(values, dict):
                flat |= {f"{group}.{key}": value for key, value in values.items()}
            else:
                flat[group] = values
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
    is_reference = False  # of those tests

    @property
    def first(self) -> Run:
        return self.runs[0]

    @property
    def title(self) -> str:
        name = str(self.first.metrics["method"])
        operator = self.first.metrics["forward_model"]
        return TITLES.get(name, name).replace("FBP", FIRST_IMAGES.get(operator, "First image"))

    def label(self, separator: str = ", ", without: str = "") -> str:
        """The method and the settings that set the row apart, `without` that key."""
        parts = [self.title]
        for key, value in self.varied.items():
            if key != without and key not in self.implied:
                parts.append(f"{key.removesuffix('.name')}={value}")
        if self.is_named_by_folder:
            parts.append(f"in {self.first.name}")
        return separator.join(parts)

    @property
    def user_metrics(self) -> list[str]:
        named = self.first.config.get("metrics") or {}
        return [name for name, target in named.items() if target is not None]

    @property
    def caveat(self) -> str:
        return setup.caveat(self.first.config, self.first.metrics)

    def mean(self, name: str) -> float:
        """Over the seeds; NaN if a run lacks that score."""
        values = [run.metrics.get(name) for run in self.runs]
        return float(np.mean([np.nan if value is None else value for value in values]))

    def spread(self, name: str) -> float:
        """The score's deviation over the test images."""
        return self.mean(f"{name}_std")

    @property
    def seeds(self) -> int:
        """How many there are. Runs whose seeds made no difference count as one."""
        scores = [run.metrics["psnr"] for run in self.runs]
        return len(scores) if np.ptp(scores) > _SAME_DB else 1

    def seed_spread(self) -> float:
        scores = [run.metrics["psnr"] for run in self.runs]
        return float(np.std(scores, ddof=1)) if self.seeds > 1 else np.nan
