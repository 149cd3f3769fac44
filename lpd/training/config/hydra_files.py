"""Hydra's config files as people save them, and a run's own config.yaml as one of them."""

import re
from pathlib import Path
from typing import Any, ClassVar

import yaml
from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.config_store import ConfigStore
from hydra.core.object_type import ObjectType
from hydra.core.plugins import Plugins
from hydra.plugins.config_source import ConfigLoadError, ConfigResult, ConfigSource
from hydra.plugins.search_path_plugin import SearchPathPlugin
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from lpd.common.errors import LpdError, first_line
from lpd.ct.scans.options import ScanOptions
from lpd.io.reading.text import decode
from lpd.io.runs.run_folder import CONFIG_FILE, read_config

SAVED_OVERRIDES = "saved_overrides"
_PACKAGE = Path(__file__).parents[2]
# A wheel carries conf/ inside the package; a checkout has it alongside.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"


ConfigStore.instance().store("scan_options", vars(ScanOptions()), package="data")


class LenientFiles(ConfigSource):
    """Hydra's own reads UTF-8 alone, and misses the `@package` line behind a byte-order mark."""

    @staticmethod
    def scheme() -> str:
        return "lpd"

    def load_config(self, config_path: str) -> ConfigResult:
        if not self.is_config(config_path):
            raise ConfigLoadError(f"Config not found : {self._file(config_path)}")
        config, package = _read(self._file(config_path))
        return ConfigResult(self.provider, self.full_path(), config, {"package": package})

    def available(self) -> bool:
        return self.is_group("")

    def is_group(self, config_path: str) -> bool:
        return Path(self.path, config_path).is_dir()

    def is_config(self, config_path: str) -> bool:
        return self._file(config_path).is_file()

    def list(self, config_path: str, results_filter: ObjectType | None) -> list[str]:
        entries = list(Path(self.path, config_path).iterdir())
        groups = [each.name for each in entries if each.is_dir()]
        configs = [each.stem for each in entries if each.suffix == ".yaml"]
        chosen = {ObjectType.GROUP: groups, ObjectType.CONFIG: configs, None: groups + configs}
        return sorted(chosen[results_filter])

    def _file(self, config_path: str) -> Path:
        return Path(self.path, config_path.removesuffix(".yaml") + ".yaml")


class LenientSearchPath(SearchPathPlugin):
    users_folders: ClassVar[list[str]] = []  # Hydra would add --config-dir too late for this.

    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        for element in search_path.get_path():
            if element.provider == "main" and not element.path.startswith("pkg://"):
                element.path = f"lpd://{element.path.removeprefix('file://')}"
        for folder in self.users_folders:
            search_path.append("command-line", f"lpd://{folder}")


def read_files_leniently(users_folders: list[str]) -> None:
    LenientSearchPath.users_folders = users_folders
    for plugin in (LenientFiles, LenientSearchPath):
        Plugins.instance().register(plugin)


def with_lenient_folders(override: str) -> str:
    is_search_path = override.lstrip("+").startswith("hydra.searchpath=")
    return override.replace("file://", "lpd://") if is_search_path else override


def is_saved_run(path: Path) -> bool:
    return path.is_file() and path.read_bytes().startswith(b"format_version:")


def _read(path: Path) -> tuple[Any, str | None]:
    """The file's keys, and its `@package`."""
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
    if "searchpath" in text and OmegaConf.select(config, "hydra.searchpath"):
        folders = OmegaConf.to_yaml(config.hydra.searchpath).replace("file://", "lpd://")
        config.hydra.searchpath = OmegaConf.create(folders)
    return config, package[1] if package else None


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
