"""A run's settings as they may be shared: with no path, and no patient's name."""

import os
import re
import shlex
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from lpd.common.errors import LpdError
from lpd.io.names import ALIASES, shipped_names

HIDDEN = "PRIVATE"
# Text under these describes the method. Elsewhere, and above all in `data`, it may be anything.
_PUBLIC_GROUPS = (
    *("method", "recipe", "geometry", "forward_model", "operator", "trainer", "optimizer"),
    *("metrics", "callbacks", "logger", "ct_scores", "test_weights", "experiment", "hydra"),
)
_CHOICES = (
    *("name", "_target_", "phantom", "test_set", "noise", "turn", "mask", "start"),
    *("layout", "beam", "detector", "input", "angle_unit", "direction"),
)
_PRIVATE_KEY = re.compile(r"patient|subject|(^|_|dir)(path|dir|file|folder|root)s?$")
_NUMBERS = re.compile(r"[-+0-9.e:, \[\]]*|true|false|null|auto", re.IGNORECASE)
_PATH = re.compile(r"[/\\]|^~|\.(safetensors|ckpt|pth?|h5|hdf5|np[yz]|ya?ml|json|csv|txt)\b")


def is_private(key: str, value: Any) -> bool:
    """`key` is dotted, and `value` as it is in the settings or was typed."""
    group, leaf = key.partition(".")[0], key.rpartition(".")[2]
    if isinstance(value, list | tuple):
        return any(is_private(key, each) for each in value)
    if isinstance(value, dict):
        return any(is_private(f"{key}.{name}", each) for name, each in value.items())
    if value in (None, "null", "[]") or isinstance(value, bool):
        return False
    if key == "weights":
        return value not in (*ALIASES, *shipped_names())
    if key in ("out", "resume") or _PRIVATE_KEY.search(leaf):
        return True
    if not isinstance(value, str | Path):
        return False
    if _PATH.search(str(value)):
        return True
    if key == "data" or leaf in _CHOICES or group.partition("/")[0] in _PUBLIC_GROUPS:
        return False
    is_a_name = leaf in ("volumes", "flats", "darks")  # A folder's may be a number.
    return is_a_name or not _NUMBERS.fullmatch(str(value))


def shareable(settings: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    shared: dict[str, Any] = {}
    for name, value in settings.items():
        key = f"{prefix}{name}"
        if key == "weights_record" and value:
            shared[name] = {k: v for k, v in shareable_record(value).items() if k != "marks"}
        elif isinstance(value, dict):
            shared[name] = shareable(value, f"{key}.")
        else:
            shared[name] = HIDDEN if is_private(key, value) else value
    return shared


def shareable_overrides(overrides: Iterable[str]) -> list[str]:
    shared = []
    for override in overrides:
        key, equals, value = override.partition("=")
        is_hidden = equals and is_private(key.lstrip("+~"), value.strip("'\""))
        shared.append(f"{key}={HIDDEN}" if is_hidden else override)
    return shared


def shareable_record(record: dict[str, Any]) -> dict[str, Any]:
    """A model's record. One that an earlier release wrote has its command as typed."""
    shared = dict(record)
    if isinstance(record.get("command"), str):
        shared["command"] = shlex.join(shareable_overrides(_words(record["command"])))
    if record.get("data"):
        shared["data"] = shareable(record["data"], "data.")
    if record.get("started_from"):
        earlier = shareable_record(record["started_from"])
        shared["started_from"] = {key: value for key, value in earlier.items() if key != "marks"}
    return shared


def shareable_command(command: str) -> str:
    """A command with flags, whose files are those that it names."""
    shared: list[str] = []
    for word in _words(command):
        flag, equals, value = word.rpartition("=") if word.startswith("--") else ("", "", word)
        is_path = _PATH.search(value) or "*" in value or os.path.lexists(value)
        shared.append(f"{flag}{equals}{HIDDEN}" if is_path and len(shared) > 1 else word)
    return shlex.join(shared)


def may_upload(settings: dict[str, Any], what: str) -> bool:
    """Whether `pictures` or the `model` may leave the machine: by default, only of phantoms."""
    asked, data = settings["logger"].get(what), settings["data"]
    if asked not in (None, True, False):
        raise LpdError(f"logger.{what} must be true or false, not {asked!r}.")
    if asked is not None:
        return bool(asked)
    if what == "model" and is_private("weights", settings["weights"]):
        return False  # It may have learned from anything.
    is_synthetic = "_target_" not in data and data["name"] in ("ellipses", "ellipsoids", "varied")
    return is_synthetic and not data.get("path") and not data.get("volumes")


def _words(command: str) -> list[str]:
    try:
        return shlex.split(command.replace("\\", "/"))
    except ValueError:  # It was quoted for another shell.
        return []
