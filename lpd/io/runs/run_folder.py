"""The files in a run's folder, other than weights and checkpoints."""

import csv
import hashlib
import json
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import yaml

from lpd.common.atomic import remove_partial_files, write_text
from lpd.common.errors import LpdError, first_line
from lpd.common.formats import VERSIONS, check_version
from lpd.common.locks import locked
from lpd.common.quoting import shell_override
from lpd.io.names import MODEL_FILE

CONFIG_FILE = "config.yaml"
CHECKPOINT_FILE = "last.ckpt"
METRICS_FILE = "metrics.json"
CURVES_FILE = "metrics.csv"
EXAMPLE_FILE = "example.npz"
SCORES_FILE = "scores.csv"
PREDICTIONS_FILE = "predictions.h5"
PICTURE_FILE = "reconstruction.png"
ERROR_FILE = "error.txt"
CURVE_COLUMNS = ("step", "train_loss", "lr", "val_psnr", "val_ssim", "val_ssim_paper")
_NEEDED: dict[str, set[str]] = {
    **{group: set() for group in ("method", "data", "forward_model", "logger")},
    "geometry": {"beam"},
    "operator": {"backend"},
    "recipe": {"loss", "lr"},
    "trainer": {
        "max_steps",
        "accelerator",
        "devices",
        "precision",
        "val_check_interval",
        "log_every_n_steps",
        "limit_val_batches",
        "limit_test_batches",
    },
    "checkpoint": {"every_n_steps"},
}


class FolderTaken(LpdError):
    pass


def public_name(folder: Path) -> str:
    """Tells folders apart in a dashboard. Their own names may be a patient's."""
    return hashlib.sha256(os.fsencode(folder.resolve())).hexdigest()[:6]


def sweep_name(folder: Path) -> str:
    return f"sweep {public_name(folder)}"


def override_key(override: str) -> str:
    return override.lstrip("+~").partition("=")[0]


def holds_a_run(folder: Path) -> bool:
    owned = (CONFIG_FILE, METRICS_FILE, CURVES_FILE, CHECKPOINT_FILE, MODEL_FILE)
    return any((folder / name).exists() for name in owned)


def _refuse_users_files(folder: Path) -> None:
    """In a folder with no run, files under the names of a run's results are somebody's own."""
    for name in (SCORES_FILE, PREDICTIONS_FILE, EXAMPLE_FILE, PICTURE_FILE):
        if (folder / name).exists():
            raise FolderTaken(f"A run would replace {folder / name}. Choose another out=DIR.")


@contextmanager
def claimed(folder: Path, resuming: bool, overrides: list[str]) -> Iterator[None]:
    """Keeps other runs out of the folder, and leaves the reason for a failure in it."""
    taken = FolderTaken(f"Another run is writing to {folder}. Choose another out=DIR.")
    with locked(folder / ".lock", taken):
        if holds_a_run(folder) and not resuming:
            raise FolderTaken(
                f"{folder} already holds a run. Choose another out=DIR, or go on with "
                f"{shell_override('resume', folder)}."
            )
        if not resuming:
            _refuse_users_files(folder)
        remove_partial_files(folder)
        (folder / ERROR_FILE).unlink(missing_ok=True)
        try:
            yield
        except Exception as error:
            if not (folder / METRICS_FILE).exists():
                _write_error(folder, overrides, error)
            raise


def note_refusal(folder: Path, overrides: list[str], error: Exception) -> None:
    """Tells the report why a job never started, unless the folder is another run's."""
    if not isinstance(error, FolderTaken) and not holds_a_run(folder):
        _write_error(folder, overrides, error)


def _write_error(folder: Path, overrides: list[str], error: Exception) -> None:
    with suppress(LpdError):  # The disk may be full.
        write_text(folder / ERROR_FILE, f"{' '.join(overrides)}\n{error}\n")


def write_config(folder: Path, config: dict[str, Any], overrides: list[str]) -> None:
    content = {"format_version": VERSIONS["run config"], "overrides": overrides, "config": config}
    write_text(folder / CONFIG_FILE, yaml.safe_dump(content, sort_keys=False))


def read_config(folder: Path, name: str = CONFIG_FILE) -> tuple[dict[str, Any], list[str]]:
    """The run's settings, and the command-line overrides that gave them."""
    content = _read(folder / name, yaml.safe_load, "run config")
    config, overrides = content.get("config"), content.get("overrides")
    is_whole = (
        isinstance(config, dict)
        and isinstance(overrides, list)
        and all(isinstance(text, str) for text in overrides)
        and all(
            isinstance(config.get(key), dict) and needed <= config[key].keys()
            for key, needed in _NEEDED.items()
        )
        and {"seed", "weights", "train", "compile", "recompute"} <= config.keys()
    )
    if not is_whole:
        raise LpdError(
            f"{folder / name} is truncated or damaged: settings are missing. Copy it again."
        )
    return content["config"], content["overrides"]


def write_metrics(folder: Path, metrics: dict[str, Any]) -> None:
    # JSON has no NaN or infinity.
    plain = {
        k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in metrics.items()
    }
    content = {"format_version": VERSIONS["metrics"], **plain}
    write_text(folder / METRICS_FILE, json.dumps(content, indent=2) + "\n")


def read_metrics(folder: Path) -> dict[str, Any]:
    return _read(folder / METRICS_FILE, json.loads, "metrics")


def read_curves(folder: Path) -> list[dict[str, float]]:
    path = folder / CURVES_FILE
    lines = (
        path.read_text("utf-8", errors="replace").splitlines(keepends=True) if path.exists() else []
    )
    whole = (line for line in lines if line.endswith("\n"))  # A kill can cut the last.
    reader = csv.DictReader(whole)
    try:
        return [
            {key: float(value) for key, value in row.items() if value} | {"step": int(row["step"])}
            for row in reader
        ]
    except (ValueError, TypeError, KeyError, csv.Error) as error:
        raise LpdError(
            f"{path} is damaged at line {reader.line_num}. Mend that line, or remove the file: it "
            "holds only the learning curves."
        ) from error


def _read(path: Path, parse: Any, kind: str) -> dict[str, Any]:
    try:
        content = dict(parse(path.read_text(encoding="utf-8")))
    except (OSError, ValueError, TypeError, yaml.YAMLError) as error:
        raise LpdError(f"{path} is missing, truncated or damaged ({first_line(error)}).") from error
    check_version(kind, content.get("format_version"), path)
    return content
