"""Hydra's config files as people save them, and a run's own config.yaml as one of them."""

import re
from pathlib import Path
from typing import Any

import yaml
from hydra._internal.sources_registry import SourcesRegistry
from hydra.core.plugins import Plugins
from hydra.plugins.config_source import ConfigLoadError, ConfigResult, ConfigSource
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from lpd.common.errors import LpdError, first_line
from lpd.io.reading.text import decode
from lpd.io.runs.run_folder import CONFIG_FILE, read_config

SAVED_OVERRIDES = "saved_overrides"
_PACKAGE = Path(__file__).parents[2]
# A wheel carries conf/ inside the package; a checkout has it alongside.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"


def read_files_leniently() -> None:
    """Hydra reads UTF-8 alone, and misses the `@package` line behind a byte-order mark."""
    Plugins.instance()  # It loads Hydra's sources anew, which would undo an earlier change.
    source: Any = SourcesRegistry.instance().resolve("file")
    source.load_config = _load_config


def is_saved_run(path: Path) -> bool:
    return path.is_file() and path.read_bytes().startswith(b"format_version:")


def _load_config(source: ConfigSource, config_path: str) -> ConfigResult:
    path = Path(source.path, source._normalize_file_name(config_path))
    if not path.is_file():
        raise ConfigLoadError(f"Config not found : {path}")
    text = re.sub(r"\r\n?", "\n", decode(path.read_bytes())).replace("\u00a0", " ")
    package = re.search(r"^\s*#\s*@package\s+([\w.]+)", text, re.MULTILINE)
    try:
        config = OmegaConf.create(_runnable(path) if is_saved_run(path) else text)
        if not OmegaConf.is_dict(config) and not OmegaConf.is_list(config):
            raise ValueError("it holds no keys")
    except (yaml.YAMLError, OmegaConfBaseException, ValueError, AssertionError) as error:
        mark = getattr(error, "problem_mark", None)
        reason = (
            f"line {mark.line + 1}: {getattr(error, 'problem', '')}" if mark else first_line(error)
        )
        raise LpdError(f"Cannot read {path} as YAML ({reason}).") from error
    header = {"package": package[1] if package else None}
    return ConfigResult(source.provider, f"file://{source.path}", config, header)


def _runnable(path: Path) -> dict[str, Any]:
    settings, overrides = read_config(path.parent, path.name)
    packaged = yaml.safe_load((CONF / CONFIG_FILE).read_text(encoding="utf-8"))
    settings.pop("weights_record", None)
    fresh = _as_text(settings | {"out": None, "resume": None, SAVED_OVERRIDES: overrides})
    return {"defaults": ["_self_", packaged["defaults"][-1]], **fresh, "hydra": packaged["hydra"]}


def _as_text(value: Any) -> Any:
    """What was resolved once must not be resolved again."""
    if isinstance(value, dict):
        return {key: _as_text(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_as_text, value))
    return value.replace("${", "\\${") if isinstance(value, str) else value
