"""What a job knows of the sweep that it is part of."""

from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

from lpd.common.errors import LpdError
from lpd.io.runs.privacy import shareable_overrides
from lpd.io.runs.run_folder import override_key, public_name, sweep_name

_LONGEST_NAME = 60


class Sweep(NamedTuple):
    name: str
    job: int
    keys: frozenset[str]  # that it varies
    is_optimising: bool


def sweep_of(state: Any, folder: Path) -> Sweep:
    """`state` is Hydra's own config, and `folder` the job's."""
    direction = state.sweeper.get("direction")
    if direction is not None and "maximize" not in str(direction):
        raise LpdError(
            "A sweeper is handed the validation PSNR, which it would minimise. Pass "
            "hydra.sweeper.direction=maximize."
        )
    keys = set(state.sweeper.get("params") or ())
    with suppress(OSError, KeyError, TypeError, yaml.YAMLError, HydraException):
        whole = yaml.safe_load((folder.parent / "multirun.yaml").read_text(encoding="utf-8"))
        typed = OverridesParser.create().parse_overrides(whole["hydra"]["overrides"]["task"])
        keys |= {override.key_or_group for override in typed if override.is_sweep_override()}
    is_optimising = not state.sweeper["_target_"].endswith(".BasicSweeper")
    names = frozenset(override_key(key) for key in keys)
    return Sweep(sweep_name(folder.parent), state.job.num, names, is_optimising)


def run_name(method: str, overrides: list[str], sweep: Sweep | None, folder: Path) -> str:
    """Short enough for a legend: the method, and what sets this run apart."""
    if sweep is None:
        return f"{method} {public_name(folder)}"
    words = [method]
    for override in shareable_overrides(overrides):
        key = override_key(override)
        value = override.partition("=")[2]
        if key in sweep.keys and key != "method":
            words.append(f"{key.rpartition('.')[2]}={_short(value)}")
    return f"{' '.join(words)[:_LONGEST_NAME]} #{sweep.job}"


def _short(value: str) -> str:
    try:
        return value if len(value) < 8 else f"{float(value):.3g}"
    except ValueError:
        return value[-20:]
