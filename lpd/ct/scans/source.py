"""A scan's files, kept open to read slices from."""

import hashlib
import math
import weakref
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lpd.common.array_type import Array
from lpd.common.errors import LpdError
from lpd.common.read_files import ReadFiles
from lpd.ct.scans.layout import BLOCK_VALUES, StoredScan
from lpd.ct.scans.options import ScanOptions, require_source
from lpd.ct.scans.readers import open_frames
from lpd.ct.scans.stated import given_values
from lpd.io.reading.limits import reading

Raw = tuple[int, Array, Array | None, Array | None]  # a row's number, views, flats and darks


class _Place(NamedTuple):
    """What it takes to open a scan's files."""

    path: Path
    key: str | None
    flats: list[Path]
    darks: list[Path]


class Source:
    """Reads rows of a scan's views, flats and darks.

    A copy in another process opens the files again for itself.
    """

    stack: StoredScan
    samples: dict[tuple[range, range], list[Raw]]  # rows and views that are read again and again

    def __init__(self, path: Path, options: ScanOptions, scratch: Path | None) -> None:
        require_source(path)
        self._scratch = scratch
        flats, darks = options.field_paths("flats"), options.field_paths("darks")
        self._place = _Place(path.absolute(), options.key, _absolute(flats), _absolute(darks))
        self._given = given_values(options)
        self._open(path, options.key, flats, darks)
        # As they were before any value was read.
        self.inputs = ReadFiles([*self.frames.files, *self.frames.side_files, *options.tables()])

    def lay_out(self, stack: StoredScan) -> None:
        self.stack = stack
        flats, darks = (
            stack.field(name, getattr(self.frames, name)) for name in ("flats", "darks")
        )
        self.parts = stack.data, flats, darks
        self.samples = {}
        self.left_out: dict[str, list[int]] = {}  # frames of the flats and of the darks
        self.stand_ins: dict[int, int] = {}  # for rows that measured nothing

    def around(self, rows: range, margin: int) -> range:
        return range(max(min(rows) - margin, 0), min(max(rows) + margin + 1, self.stack.slices))

    def blocks(self, rows: range, adjoining: bool = False) -> list[range]:
        """Rows to read at once, since files stored view by view are slow to read one at a time."""
        size = min(16, math.ceil(4 * BLOCK_VALUES / (self.stack.views * self.stack.cells)))
        size = 1 if adjoining and abs(rows.step) > 1 else size
        return [rows[first : first + size] for first in range(0, len(rows), size)]

    def unpack(self, rows: range) -> None:
        with reading(self.frames.path):
            for part in self.parts:
                if part and part.is_slow_by_rows(rows):
                    part.unpack(rows, self._files, self._scratch)

    def read(self, rows: range, views: range) -> Iterator[Raw]:
        for block in self.blocks(rows):
            yield from self.samples.get((block, views)) or self._read(block, views)

    def hold(self, rows: Iterable[int], views: range) -> None:
        """Keeps these in memory, in place of those before."""
        keys = [(range(row, row + 1), views) for row in rows]
        self.samples = {key: list(self.read(*key)) for key in keys}

    def _read(self, rows: range, views: range) -> Iterator[Raw]:
        step = 1 if rows.step > 0 else -1  # Files are read forwards.
        frames = slice(views.start, views.stop, views.step), slice(None), slice(None)
        with reading(self.frames.path):
            parts: list[Any] = [
                part.read(rows[::step], chosen)[::step] if part else [None] * len(rows)
                for part, chosen in zip(self.parts, frames, strict=True)
            ]
        for at, name in enumerate(("flats", "darks"), 1):
            if self.left_out.get(name):
                parts[at] = np.delete(parts[at], self.left_out[name], 1)
        for number, *own in zip(rows, *parts, strict=True):
            other = self.stand_ins.get(number)
            if other is not None:
                _, *own = next(self._read(range(other, other + 1), views))
            yield number, own[0], own[1], own[2]

    def fingerprint(self) -> str:
        """Changes when a file does, or when another part of one is read."""
        stats = [(path.name, path.stat()) for path in self.frames.files]
        facts = [(name, stat.st_size, stat.st_mtime_ns) for name, stat in stats]
        fields = [[path.name for path in paths] for paths in (self._place.flats, self._place.darks)]
        text = repr([facts, self._place.key, fields, self.stack.layout])
        text += str(self._given.get("raw", ""))
        text += str(self.stack.crop or "")
        return hashlib.sha256(text.encode()).hexdigest()

    def close(self) -> None:
        self._files.close()

    def _open(self, path: Path, key: str | None, flats: list[Path], darks: list[Path]) -> None:
        self._files = ExitStack()
        weakref.finalize(self, self._files.close)
        try:
            self.frames = open_frames(path, key, flats, darks, self._given, self._files)
        except BaseException:
            self.close()
            raise

    def __getstate__(self) -> dict[str, Any]:
        state: dict[str, Any] = {
            "place": self._place,
            "given": self._given,
            "layout": self.stack.layout,
        }
        state |= {"crop": self.stack.asked_crop, "mended": (self.left_out, self.stand_ins)}
        return state | {"files": self.fingerprint()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._place, self._given = state["place"], state["given"]
        self._open(*self._place)
        self.lay_out(StoredScan(self.frames, state["layout"], state["crop"]))
        self.left_out, self.stand_ins = state["mended"]
        if self.fingerprint() != state["files"]:
            raise LpdError(f"{self._place.path} has changed since it was opened. Start again.")


def _absolute(paths: list[Path]) -> list[Path]:
    return [path.absolute() for path in paths]
