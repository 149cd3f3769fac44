"""The folder that holds a volume as a file a slice. It appears whole or not at all."""

import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from lpd.common.errors import LpdError, first_line

_OURS = re.compile(r"slice_\d{4,}\.(tif|dcm)|\.DS_Store|Thumbs\.db")


def slice_name(number: int, count: int, ending: str = ".tif") -> str:
    return f"slice_{number:0{max(4, len(str(count - 1)))}}{ending}"


def require_free(path: Path, overwrite: bool) -> None:
    """A folder that holds anything but slices is never replaced."""
    if path.name in ("", "..") or path.is_file():
        raise LpdError(f"{path} cannot be a folder of slices. Choose another name.")
    names = sorted(entry.name for entry in path.iterdir()) if path.is_dir() else []
    others = [name for name in names if not _OURS.fullmatch(name)]
    if others:
        raise LpdError(f"{path} holds {others[0]}, which is no slice. Choose another name.")
    if names and not overwrite:
        raise LpdError(f"{path} already exists. Pass --overwrite to replace it.")


@contextmanager
def replacing_folder(path: Path) -> Iterator[Path]:
    path = path.resolve()
    new, old = (
        path.with_name(f".{x}-{os.getpid()}-{path.name[-100:]}") for x in ("partial", "old")
    )
    try:
        new.mkdir(parents=True)
        yield new
        require_free(path, overwrite=True)  # Somebody may have saved a file there since.
        if path.exists():
            path.rename(old)
        new.rename(path)
        shutil.rmtree(old, ignore_errors=True)
    except OSError as error:
        raise LpdError(
            f"Cannot write {path}: {error.strerror or first_line(error)}. Any earlier version is "
            "untouched; free some space or choose another place."
        ) from error
    finally:
        if old.exists() and not path.exists():
            old.rename(path)
        shutil.rmtree(new, ignore_errors=True)
