"""Keeps a job's outputs off its inputs, and a second job off its outputs."""

import glob
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from lpd.common.errors import LpdError
from lpd.common.locks import locked
from lpd.common.read_files import ReadFiles
from lpd.ct.inference.request import Request
from lpd.io.volumes.side_files import side_files


@contextmanager
def claimed(request: Request, *inputs: ReadFiles) -> Iterator[None]:
    """Holds the output for this job alone."""
    output = request.output
    beside = side_files(output)
    for files in inputs:
        files.refuse_to_write(output, *beside, request.save_geometry)
    lock = output.resolve().with_name(f".lock-{output.resolve().name[-100:]}")
    taken = LpdError(f"Another job is writing to {output}. Wait, or choose another name.")
    with locked(lock, taken) as is_locked:
        request.require_free_output()  # Another job may have finished since this one began.
        if is_locked:
            for path in (output, output.resolve(), *beside):
                _clear_leftovers(path, inputs)
        yield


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
