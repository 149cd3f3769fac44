"""`lpd.reconstruct_scan`, over which `lpd reconstruct` is a thin layer."""

import json
import logging
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lpd.common.quoting import command_line
from lpd.common.spelling import flag as flag_of
from lpd.ct.inference.request import JOB_KEYWORDS, Request

if TYPE_CHECKING:
    from lpd.ct.inference.pipeline import Written


class Reconstruction:
    """What `reconstruct_scan` returns. In a notebook it shows its three middle cuts."""

    def __init__(self, written: "Written", scratch: object = None) -> None:
        from lpd.io.volumes.stored_volume import StoredVolume

        self.volume = StoredVolume(written.output, written.grid, keeps=scratch)
        self.record: dict[str, Any] = json.loads(written.record.read_bytes())
        self.files = [written.output, written.preview, written.page, written.record]
        self._picture = written.preview.read_bytes()

    def __repr__(self) -> str:
        return f"<Reconstruction of shape {self.volume.shape} by {self.record['model']}>"

    def _repr_png_(self) -> bytes:
        return self._picture


def reconstruct_scan(
    source: str | Path, output: str | Path | None = None, **flags: Any
) -> Reconstruction:
    """Turns a scan's file, folder or glob into a volume, just as `lpd reconstruct` does.

    The keywords are that command's flags, with `_` for `-`: `model="fbp"`, `rings=True`,
    `pixel_size=0.1`, `imports=["mine.py"]`. `angles` may be an array, and `geometry` a geometry.
    It says what it finds and corrects, through the logger `lpd`.

    `result.volume[:]` is a float32 array of `(slices, rows, columns)`, or `(rows, columns)` for a
    single sinogram. Values are attenuation per mm, or Hounsfield units with `water`. Only what is
    indexed is read from the file. `result.record` is the JSON record, with the voxel's size in mm
    as `["geometry"]["pixel_size"]` and `["slice_spacing"]`. `result.files` are the output, its PNG
    preview, its HTML page and the record. Without an `output` they are temporary.

    >>> result = lpd.reconstruct_scan("scan", "volume.tif")
    >>> result.volume[:].shape, round(result.record["slice_spacing"], 3)
    ((64, 96, 96), 0.2)
    """
    scratch = None
    if output is None:
        scratch = tempfile.TemporaryDirectory(prefix="lpd-", ignore_cleanup_errors=True)
        output = Path(scratch.name, "volume.npy")
    command = command_line(["lpd", "reconstruct", str(source), str(output), *_as_words(flags)])
    from lpd.ct.inference.pipeline import reconstruct

    with _default_logging(), JOB_KEYWORDS.in_messages():
        request = Request.from_flags(source, output, flags, command)
        return Reconstruction(reconstruct(request), scratch)


def _as_words(flags: dict[str, Any]) -> Iterator[str]:
    """The flags as they would be typed. Values that cannot be typed are named by their class."""
    for name, value in flags.items():
        flag = "--import" if name == "imports" else flag_of(name)
        if value is True:
            yield flag
        elif value is False and name == "neighbours":
            yield "--no-neighbours"
        elif isinstance(value, list | tuple) and name in ("imports", "flats", "darks"):
            for each in value:
                yield from (flag, _as_word(name, each))
        elif value is not None and value is not False:
            yield from (flag, _as_word(name, value))


def _as_word(name: str, value: Any) -> str:
    if isinstance(value, slice | range):
        parts = value.start, value.stop, value.step
        return ":".join("" if part is None else str(part) for part in parts).removesuffix(":")
    if isinstance(value, list | tuple) and name in ("centre", "window"):
        return ("," if name == "centre" else ":").join(map(str, value))
    is_plain = isinstance(value, str | int | float | os.PathLike)
    return str(value) if is_plain else f"<{type(value).__name__}>"


@contextmanager
def _default_logging() -> Iterator[None]:
    """Python's default would hide what was assumed and corrected. A user's own setting holds."""
    logger = logging.getLogger("lpd")
    handler = logging.StreamHandler()
    level = logger.level
    if not logger.hasHandlers():
        logger.addHandler(handler)
    if level == logging.NOTSET:
        logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
