"""Keeps a job's outputs off its inputs, and a second job off its outputs."""

import glob
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import filelock

from lpd.common.errors import LpdError
from lpd.common.read_files import ReadFiles
from lpd.ct.inference.request import Request
from lpd.io.volumes.side_files import side_files


@contextmanager
def claimed(request: Request, *inputs: ReadFiles) -> Iterator[None]:
    """Holds the output for this job alone. The system frees the lock if the process dies."""
    output = request.output
    beside = side_files(output)
    for files in inputs:
        files.refuse_to_write(output, *beside, request.save_geometry)
    with _locked(output.resolve()) as is_locked:
        request.require_free_output()  # Another job may have finished since this one began.
        if is_locked:
            for path in (output, output.resolve(), *beside):
                _clear_leftovers(path, inputs)
        yield


@contextmanager
def _locked(output: Path) -> Iterator[bool]:
    """Yields false on a file system that has no locks."""
    path = output.with_name(f".lock-{output.name[-100:]}")
    lock = filelock.FileLock(path, timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout as error:
        raise LpdError(
            f"Another job is writing to {output}. Wait, or choose another name."
        ) from error
    except NotImplementedError:
        pass
    except OSError as error:
        raise LpdError(f"Cannot write {output}: {error.strerror}. Choose another place.") from error
    try:
        yield lock.is_locked
    finally:
        with suppress(OSError):  # On Windows, the lock removes its own file.
            path.unlink()
        lock.release()


def _clear_leftovers(path: Path, inputs: tuple[ReadFiles, ...]) -> None:
    """What a killed job left of `path` under a hidden name."""
    name = path.name[-100:]
    for leftover in path.parent.glob(f".*-{glob.escape(name)}"):
        match = re.fullmatch(rf"\.(partial|old)-\d+-{re.escape(name)}", leftover.name)
        if not match or any(files.include(leftover) for files in inputs):
            continue
        if match[1] == "old" and not path.exists():
            continue  # It was killed between two renames, and this is the only earlier result.
        if leftover.is_dir() and not leftover.is_symlink():
            shutil.rmtree(leftover, ignore_errors=True)
        else:
            with suppress(OSError):  # It may be another user's.
                leftover.unlink()
