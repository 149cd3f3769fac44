"""Turns Hydra's config into a run's final settings, taking `resume` and `weights` into account."""

import logging
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml
from omegaconf import DictConfig, OmegaConf

from lpd.common.errors import LpdError, first_line, suggest
from lpd.ct.geometry_files.geometry_file import read_geometry
from lpd.io.names import ALIASES
from lpd.io.runs import model_file
from lpd.io.runs.privacy import HIDDEN
from lpd.io.runs.run_folder import (
    CHECKPOINT_FILE,
    CONFIG_FILE,
    METRICS_FILE,
    override_key,
    read_config,
)
from lpd.training.assembly import slurm
from lpd.training.config.hydra_files import CONF, SAVED_OVERRIDES
from lpd.training.config.targets import import_target
from lpd.training.config.unread_keys import GROUPS, warnings_for

Settings = dict[str, Any]
log = logging.getLogger(__name__)

# What may differ when a run goes on. The rest would make it another run.
_CHANGEABLE = (
    *("trainer", "checkpoint", "operator", "logger", "callbacks", "compile", "recompute", "train"),
    *("cuda_graph", "recipe.lr", "data.path", "data.workers"),
    *("metrics", "save_predictions", "ct_scores", "data.draws"),
)
_FINE_TUNING: dict[str, Callable[[Any], Any]] = {
    "lr": lambda rate: float(f"{rate / 20:.3g}"),
    "warmup_steps": lambda steps: max(steps, 50),
}


@contextmanager
def section(settings: Settings, group: str) -> Iterator[dict[str, Any]]:
    """Yields a copy of a group. An error that starts with one of its keys gets the full key."""
    try:
        yield dict(settings[group])
    except LpdError as error:
        if str(error).replace("=", " ").split()[0] in settings[group]:
            raise LpdError(f"{group}.{error}") from error
        raise
    except TypeError as error:
        wrong = re.search(r"unexpected keyword argument '(\w+)'", str(error))
        if wrong and wrong[1] in settings[group]:
            hint = suggest(wrong[1], set(settings[group]) - {wrong[1]})
            raise LpdError(f"{group}.{wrong[1]} is not a key.{hint}") from error
        raise LpdError(f"A key of {group} is wrong: {first_line(error)}.") from error


def settle(cfg: DictConfig, overrides: list[str]) -> tuple[Settings, list[str]]:
    """Plain settings, and the overrides that describe the run."""
    settings: Any = OmegaConf.to_container(cfg, resolve=True, throw_on_missing=True)
    given = set(map(override_key, overrides))
    saved = [text for text in settings.pop(SAVED_OVERRIDES, []) if override_key(text) not in given]
    overrides = saved + [text for text in overrides if override_key(text) not in ("out", "resume")]
    for group in GROUPS:
        if not isinstance(settings.get(group), dict):
            raise LpdError(
                f"{group} must hold keys, not {settings.get(group)!r}. In a YAML file, choose a "
                f"group under `defaults:`, with `- override /{group}: NAME`."
            )
    for message in warnings_for(settings, str(OmegaConf.to_container(cfg))):
        log.warning("%s", message)
    for key in ("train", "compile", "recompute", "cuda_graph", "save_predictions"):
        if not isinstance(settings.get(key, False), bool):
            raise LpdError(f"{key} must be true or false, not {settings[key]!r}.")
    is_default_geometry = _has_default_geometry(settings, overrides)
    file = settings["geometry"].pop("file", None)
    if file is not None:
        _use_geometry_file(settings, Path(str(file)), overrides)
    data = settings["data"]
    for key in [] if "_target_" in data else ["path", "image_path"]:
        if data.get(key) is not None:
            data[key] = str(Path(str(data[key])).expanduser().absolute())
    if settings["resume"] is not None:
        settings, overrides = _resumed(settings, overrides)
    # Before the weights have their say: a model file must not choose what is imported.
    if isinstance(settings["method"].get("block"), dict):
        import_target("method.block", settings["method"]["block"])
    if settings["resume"] is not None:
        return settings, overrides
    if settings["weights"] is not None:
        _follow_weights(settings, overrides, is_default_geometry)
        _fine_tune_gently(settings, overrides)
    return settings, overrides


def settings_to_resume(folder: Path, settings: Settings, overrides: list[str]) -> Settings | None:
    """The settings to resume with, if this very command left an unfinished run in the folder."""
    is_finished = (folder / METRICS_FILE).exists() and not slurm.was_requeued()
    if settings["resume"] is not None or is_finished:
        return None
    try:
        stored, stored_overrides = read_config(folder)
    except LpdError:
        return None
    free = {"out", "resume"}
    if settings["data"].get("name") == "scan":
        free.add("geometry")
    if str(settings["weights"]) in ALIASES:  # A later release may mean another model by that name.
        free |= {"weights_record", "method", "forward_model", "geometry"}
    old, new = (_flat({k: s[k] for k in s.keys() - free}) for s in (stored, settings))
    gentle = {f"recipe.{key}" for key in _FINE_TUNING} if settings["weights"] else set()
    is_same = all(new.get(key) == old[key] for key in old.keys() - gentle)
    has_more = {"optimizer", "callbacks"} & settings.keys() - stored.keys()
    if has_more or not is_same or sorted(stored_overrides) != sorted(overrides):
        return None
    log.info("This command started the run in %s, so it goes on.", folder)
    newer = sorted(key for key in new.keys() - old.keys() if key.split(".")[0] in stored)
    if newer:
        log.info("It goes on as it began, without these newer keys: %s.", ", ".join(newer))
    return settings | stored | {"resume": str(folder)}


def _flat(values: Settings, prefix: str = "") -> Settings:
    flat: Settings = {}
    for key, value in values.items():
        flat |= (
            _flat(value, f"{prefix}{key}.")
            if isinstance(value, dict)
            else {f"{prefix}{key}": value}
        )
    return flat


def _has_default_geometry(settings: Settings, overrides: list[str]) -> bool:
    """Whether nothing in the command speaks of a geometry or a data set."""
    keys = set(map(override_key, overrides))
    if keys & {"data", "data.downscale"} or any(key.startswith("geometry") for key in keys):
        return False
    usual = yaml.safe_load((CONF / "geometry/parallel.yaml").read_text(encoding="utf-8"))
    data = settings["data"]
    return (settings["geometry"], data.get("name"), data.get("downscale")) == (usual, "ellipses", 1)


def _use_geometry_file(settings: Settings, path: Path, overrides: list[str]) -> None:
    given = {k.partition(".")[2] for k in map(override_key, overrides) if k.startswith("geometry.")}
    changed = {key: value for key, value in settings["geometry"].items() if key in given}
    unit = None if {"angles", "arc"} & given else changed.pop("angle_unit", None)
    settings["geometry"] = read_geometry(path, unit).to_dict() | changed


def _follow_weights(settings: Settings, overrides: list[str], with_geometry: bool) -> None:
    """The model file names the method, forward model and geometry, unless the command does."""
    description, _ = model_file.read(str(settings["weights"]))
    settings["weights_record"] = record = description["record"]
    if "marks" not in record:  # An earlier release kept only the names that were typed.
        for key in {"val_patients", "test_patients"} & settings["data"].keys():
            typed = (record.get("data") or {}).get(key)
            if settings["data"][key] is None and typed != HIDDEN:
                settings["data"][key] = typed
    if with_geometry and description["geometry"]:
        settings["geometry"] = description["geometry"]
    keys = {".".join(override_key(text).split(".")[:2]) for text in overrides}
    for group in ("method", "forward_model"):
        stored, composed = description[group], settings[group]
        is_of_the_data = (
            group == "forward_model" and composed.get("name") == stored["name"] == "mri"
        )
        if "_target_" in composed or is_of_the_data:
            continue
        if group not in keys or composed["name"] == stored["name"]:
            # A Beer-Lambert model's constants belong to the data in hand.
            inherited = {k: v for k, v in settings["data"].items() if k in stored and k != "name"}
            given = {k: value for k, value in composed.items() if f"{group}.{k}" in keys}
            settings[group] = stored | inherited | given


def _fine_tune_gently(settings: Settings, overrides: list[str]) -> None:
    """A recipe's own rate is for random weights, and would wreck trained ones."""
    recipe, typed = settings["recipe"], set(map(override_key, overrides))
    usual = _shipped_recipe(str(recipe.get("name")))
    for key, gentle in _FINE_TUNING.items():
        if f"recipe.{key}" not in typed and key in usual and recipe.get(key) == usual[key]:
            recipe[key] = gentle(usual[key])


def _shipped_recipe(name: str) -> Settings:
    path = CONF / f"recipe/{name}.yaml"
    values: Settings = yaml.safe_load(path.read_bytes()) if path.is_file() else {}
    base = values.get("defaults", [None])[0]
    return (_shipped_recipe(base) if base else {}) | values


def _resumed(given: Settings, overrides: list[str]) -> tuple[Settings, list[str]]:
    folder = Path(str(given["resume"]))
    if not (folder / CONFIG_FILE).is_file():
        raise LpdError(f"resume={folder} holds no run: there is no {CONFIG_FILE} in it.")
    settings, old_overrides = read_config(folder)
    if (folder / CHECKPOINT_FILE).exists():  # Testing a run once must not stop it training later.
        settings["train"] = True
        old_overrides = [text for text in old_overrides if override_key(text) != "train"]
    new_overrides = [text for text in overrides if text not in old_overrides]
    for key in map(override_key, new_overrides):
        group, _, leaf = key.partition(".")
        holder, source = (
            (settings.setdefault(group, {}), given.get(group, {})) if leaf else (settings, given)
        )
        leaf = leaf.partition(".")[0] or group
        if group in _CHANGEABLE or key in _CHANGEABLE:
            holder[leaf] = source.get(leaf)
        elif holder.get(leaf) != source.get(leaf):
            raise LpdError(
                f"{key} cannot change when a run is resumed. Leave it out, or start a new run "
                "from this one's model with weights=DIR."
            )
    replaced = set(map(override_key, new_overrides))
    kept = [text for text in old_overrides if override_key(text) not in replaced]
    return given | settings | {"resume": str(folder)}, kept + new_overrides
