"""Files that appear whole or not at all."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from lpd.common.errors import LpdError, first_line


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a temporary name beside `path`, and renames it if the block succeeds."""
    # The ending is kept, because some writers choose their format by it.
    partial = path.with_name(f".partial-{os.getpid()}-{path.name[-100:]}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else first_line(error)
        raise LpdError(
            f"Cannot write {path}: {reason}. Any earlier version is untouched; "
            "free some space or choose another place."
        ) from error
    finally:
        if os.path.lexists(partial):
            partial.unlink()


def write_bytes(path: Path, content: bytes) -> None:
    with replacing(path) as partial:
        partial.write_bytes(content)


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode(errors="backslashreplace"))


def remove_partial_files(folder: Path) -> None:
    """Clears up after a killed process. Call it only when no other can be writing there."""
    for path in folder.glob(".partial-*"):
        path.unlink()


def refuse_to_overwrite(path: Path, overwrite: bool) -> None:
    if path.is_dir():
        raise LpdError(f"{path} is a folder. Give the name of the file to write.")
    if path.exists() and not overwrite:
        raise LpdError(f"{path} already exists. Pass --overwrite to replace it.")
