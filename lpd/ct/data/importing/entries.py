"""Walks a folder, a zip or a single file as one list of entries."""

import os
import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO

from lpd.common.errors import LpdError
from lpd.io.reading.limits import MAX_LOADED_BYTES, reading


@dataclass(frozen=True, slots=True)
class Entry:
    name: str  # from the source's own name down; a zip counts as a folder
    location: str
    archive: zipfile.ZipFile | None = None

    @property
    def path(self) -> PurePosixPath:
        return PurePosixPath(self.name)

    @property
    def file(self) -> Path:
        """The file on disk that holds the entry: itself, or its zip."""
        return Path(str(self.archive.filename) if self.archive else self.location)

    def __str__(self) -> str:
        return f"{self.archive.filename}/{self.location}" if self.archive else self.location

    def open(self) -> IO[bytes]:
        if self.archive is None:
            return Path(self.location).open("rb")
        if self.archive.getinfo(self.location).file_size > MAX_LOADED_BYTES:
            raise LpdError(f"it unpacks to over {MAX_LOADED_BYTES // 2**30} GiB. Unzip it first")
        return self.archive.open(self.location)

    @contextmanager
    def on_disk(self) -> Iterator[Path]:
        if self.archive is None:
            yield Path(self.location)
            return
        with tempfile.TemporaryDirectory() as folder:
            copy = Path(folder, "member" + "".join(self.path.suffixes[-2:]))
            with self.open() as source, copy.open("wb") as target:
                shutil.copyfileobj(source, target)
            yield copy


def walk(source: Path, archives: ExitStack) -> Iterator[Entry]:
    """Zips stay open until `archives` closes."""
    if not source.exists():
        raise LpdError(f"{source} does not exist.")
    source = Path(os.path.abspath(source))  # noqa: PTH100  (a link keeps the name it was given)
    for path in _files(source, set()):
        name = path.relative_to(source.parent).as_posix()
        if path.suffix.lower() != ".zip":
            yield Entry(name, str(path))
            continue
        with reading(path):
            archive = archives.enter_context(zipfile.ZipFile(path))
        for member in sorted(archive.namelist()):
            parts = PurePosixPath(member.replace("\\", "/")).parts
            if not member.endswith("/") and not any(map(_is_clutter, parts)):
                yield Entry("/".join([name[: -len(".zip")], *parts]), member, archive)


def _files(path: Path, seen: set[Path]) -> Iterator[Path]:
    if path.is_file() or not path.exists():  # A broken link is reported when it is opened.
        yield path
    elif path.is_dir() and path.resolve() not in seen:
        seen.add(path.resolve())
        for name in sorted(child.name for child in path.iterdir()):
            if not _is_clutter(name):
                yield from _files(path / name, seen)


def _is_clutter(name: str) -> bool:
    return name.startswith(("._", ".partial-")) or name in ("__MACOSX", ".DS_Store", ".git")
