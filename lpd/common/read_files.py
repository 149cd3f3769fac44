"""The files that a command reads, which nothing that it writes or removes may touch."""

import os
from collections.abc import Iterable
from pathlib import Path

from lpd.common.errors import LpdError

Identity = tuple[int, int] | str


class ReadFiles:
    """Files are told apart as the file system does, so links and letter case hide none."""

    def __init__(self, paths: Iterable[Path]) -> None:
        self._states: dict[Path, tuple[int, int] | None] = {}
        self._files: dict[Identity, Path] = {}
        self._folders: dict[Identity, Path] = {}
        seen_folders: set[Path] = set()
        for path in paths:
            self._states[path] = _state(path)
            self._files[_identity(path)] = path
            # A folder holds a file if it holds either a link to it or the file itself.
            for folder in {path.parent.resolve(), path.resolve().parent} - seen_folders:
                seen_folders.add(folder)
                for above in (folder, *folder.parents):
                    self._folders.setdefault(_identity(above), path)

    def include(self, path: Path) -> bool:
        """Whether `path` is one of them, or a folder above one."""
        identity = _identity(path)
        return identity in self._files or identity in self._folders

    def refuse_to_write(self, *paths: Path | None) -> None:
        for path in paths:
            if path is None or not path.exists():
                continue
            identity = _identity(path)
            if identity in self._files:
                read = self._files[identity]
                alias = "" if read == path else f", as {read}"
                raise LpdError(
                    f"{path} is read by this command{alias}, so it is never written over. "
                    "Choose another name."
                )
            if identity in self._folders:
                raise LpdError(
                    f"{path} holds {self._folders[identity]}, which this command reads, so it is "
                    "never replaced. Choose another name."
                )

    def require_unchanged(self) -> None:
        for path, state in self._states.items():
            if _state(path) != state:
                raise LpdError(
                    f"{path} changed while it was being read, so the result would be part old and "
                    "part new. Wait until it is complete, and run the command again."
                )


def _identity(path: Path) -> Identity:
    try:
        status = path.stat()
    except OSError:
        status = None
    # Some network drives give every file the number 0.
    if status is None or status.st_ino == 0:
        return os.path.normcase(path.resolve())
    return status.st_dev, status.st_ino


def _state(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns
