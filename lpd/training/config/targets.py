"""Objects that the settings name by `_target_`."""

import inspect
from pathlib import Path
from typing import Any

import hydra
from pytorch_lightning.callbacks import Callback, ModelCheckpoint
from pytorch_lightning.loggers import Logger

from lpd.common.errors import LpdError, first_line

OWN_LOGGERS = ("csv", "wandb")
_HYDRAS = ("_target_", "_partial_")


def import_target(key: str, values: Any) -> Any:
    """The class or function that `values` name. `key` is their place in the settings."""
    target = values.get("_target_") if isinstance(values, dict) else None
    if not isinstance(target, str):
        raise LpdError(
            f"{key} needs a _target_ that names a class, as in +{key}._target_=module.Class."
        )
    try:
        return hydra.utils.get_object(target)
    except (ImportError, ValueError) as error:
        hint = (
            "Write pytorch_lightning for lightning.pytorch."
            if target.startswith("lightning.")
            else "Is it on PYTHONPATH?"
        )
        raise LpdError(f"{key}._target_ {target} cannot be imported. {hint}") from error


def instantiate(key: str, values: Any, kind: type | None = None, *args: Any, **extra: Any) -> Any:
    """Calls the target with its keys and `extra`. The result must be of `kind`."""
    make = import_target(key, values)
    keywords = {k: with_targets(f"{key}.{k}", v) for k, v in values.items() if k not in _HYDRAS}
    try:
        made = make(*args, **keywords | extra)
    except LpdError:
        raise
    except Exception as error:  # It is the user's class, or Lightning's: anything may be raised.
        raise LpdError(
            f"{key}: {values['_target_']} cannot be built ({first_line(error)})."
        ) from error
    if kind and not isinstance(made, kind):
        raise LpdError(f"{key}._target_ must be a {kind.__name__}; {values['_target_']} is not.")
    return made


def with_targets(key: str, value: Any) -> Any:
    if isinstance(value, list):
        return [with_targets(f"{key}[{i}]", item) for i, item in enumerate(value)]
    return instantiate(key, value) if isinstance(value, dict) and "_target_" in value else value


def build_callbacks(key: str, given: Any, folder: Path) -> list[Callback]:
    """Callbacks from the settings of one, or from a list or a mapping of such settings."""
    entries = {key: given}
    if isinstance(given, dict) and "_target_" not in given:
        entries = {f"{key}.{name}": values for name, values in given.items()}
    elif isinstance(given, list):
        entries = {f"{key}[{i}]": values for i, values in enumerate(given)}
    callbacks = []
    for name, values in entries.items():
        if values is not None:
            make = import_target(name, values)
            if inspect.isclass(make) and issubclass(make, ModelCheckpoint):
                values = values | {"dirpath": values.get("dirpath") or folder / "checkpoints"}
            callbacks.append(instantiate(name, values, Callback))
    return callbacks


def build_logger(key: str, values: dict[str, Any], folder: Path) -> Logger:
    if values.get("name") in OWN_LOGGERS:  # left over from the group's default
        values = {k: v for k, v in values.items() if k != "name"}
    values = {key: value for key, value in values.items() if key not in ("pictures", "model")}
    if "save_dir" in inspect.signature(import_target(key, values)).parameters:
        values = values | {"save_dir": values.get("save_dir") or str(folder)}
    logger: Logger = instantiate(key, values, Logger)
    return logger
