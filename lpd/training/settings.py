"""Turns Hydra's config into a run's final settings, taking `resume` and `weights` into account."""

from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from lpd.errors import LpdError
from lpd.io import model_file
from lpd.io.geometry_file import read_geometry
from lpd.io.run_folder import CHECKPOINT_FILE, CONFIG_FILE, override_key, read_config

Settings = dict[str, Any]

# What may differ when a run goes on. The rest would make it another run.
_CHANGEABLE = (
    "trainer",
    "checkpoint",
    "operator",
    "logger",
    "compile",
    "recompute",
    "train",
    "recipe.lr",
    "data.path",
    "data.workers",
)


def settle(cfg: DictConfig, overrides: list[str]) -> tuple[Settings, list[str]]:
    """Plain settings, and the overrides that describe the run."""
    settings: Any = OmegaConf.to_container(cfg, resolve=True, throw_on_missing=True)
    overrides = [text for text in overrides if override_key(text) not in ("out", "resume")]
    for key in ("train", "compile", "recompute"):
        if not isinstance(settings[key], bool):
            raise LpdError(f"{key} must be true or false, not {settings[key]!r}.")
    if (file := settings["geometry"].pop("file", None)) is not None:
        _use_geometry_file(settings, Path(str(file)), overrides)
    if settings["resume"] is not None:
        return _resumed(settings, overrides)
    if settings["weights"] is not None:
        _follow_weights(settings, overrides)
    if settings["data"].get("path") is not None:
        settings["data"]["path"] = str(Path(str(settings["data"]["path"])).expanduser().absolute())
    return settings, overrides


def _use_geometry_file(settings: Settings, path: Path, overrides: list[str]) -> None:
    given = {
        key.partition(".")[2] for key in map(override_key, overrides) if key.startswith("geometry.")
    }
    changed = {key: value for key, value in settings["geometry"].items() if key in given}
    settings["geometry"] = read_geometry(path).to_dict() | changed


def _follow_weights(settings: Settings, overrides: list[str]) -> None:
    """The model file names the method and the forward model, unless the command does."""
    description, _ = model_file.read(str(settings["weights"]))
    settings["weights_record"] = description["record"]
    keys = set(map(override_key, overrides))
    for group in ("method", "forward_model"):
        stored, composed = description[group], settings[group]
        if "_target_" in composed:
            continue
        if group not in keys or composed["name"] == stored["name"]:
            # A Beer-Lambert model's constants belong to the data in hand.
            inherited = {k: v for k, v in settings["data"].items() if k in stored and k != "name"}
            given = {k: value for k, value in composed.items() if f"{group}.{k}" in keys}
            settings[group] = stored | inherited | given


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
            (settings.get(group, {}), given.get(group, {})) if leaf else (settings, given)
        )
        leaf = leaf or group
        if group in _CHANGEABLE or key in _CHANGEABLE:
            holder[leaf] = source.get(leaf)
        elif holder.get(leaf) != source.get(leaf):
            raise LpdError(
                f"{key} cannot change when a run is resumed. Leave it out, or start a new run "
                "from this one's model with weights=DIR."
            )
    replaced = set(map(override_key, new_overrides))
    kept = [text for text in old_overrides if override_key(text) not in replaced]
    return settings | {"resume": str(folder)}, kept + new_overrides
