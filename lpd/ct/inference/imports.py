"""`--import`: the user's own module, which defines a class that a model file names."""

import hashlib
import importlib
import sys
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType

from lpd.common.errors import LpdError, first_line


def import_all(names: Sequence[str], folder: Path, anew: bool = False) -> dict[str, str]:
    """Imports the modules from `folder`, again if `anew`. Returns each one's SHA-256."""
    digests = {}
    for name in names:
        path = folder / Path(name).expanduser()
        is_file = name.endswith(".py") or Path(name).name != name
        if is_file and not path.is_file():
            raise LpdError(f"--import {name}: there is no file {path}.")
        # Last, so that the user's files never hide an installed package.
        place = str(path.parent if is_file else folder)
        if place not in sys.path:
            sys.path.append(place)
        importlib.invalidate_caches()
        try:
            module = _run(path) if is_file else _imported(name, anew)
        except Exception as error:
            raise LpdError(
                f"--import {name} failed ({type(error).__name__}: {first_line(error)}). Give a "
                ".py file, or a module that is installed or lies in the current folder."
            ) from error
        file = getattr(module, "__file__", None)
        digests[name] = hashlib.sha256(Path(file).read_bytes() if file else b"").hexdigest()
    return digests


def _imported(name: str, anew: bool) -> ModuleType:
    if anew and name in sys.modules:
        return importlib.reload(sys.modules[name])
    return importlib.import_module(name)


def _run(path: Path) -> ModuleType:
    """Under a name of our own, as the file's may be taken."""
    module = ModuleType(f"lpd_imported_{path.stem}")
    module.__file__, sys.modules[module.__name__] = str(path), module
    exec(compile(path.read_bytes(), path, "exec"), vars(module))
    return module
