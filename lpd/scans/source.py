"""A scan's files, kept open to read slices from."""

import hashlib
import weakref
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from lpd.common.errors import LpdError
from lpd.io.limits import reading
from lpd.scans.cleaning import Raw
from lpd.scans.options import ScanOptions, require_source
from lpd.scans.readers import open_frames
from lpd.scans.stack import Stack, block_size, open_stack


class Source:
    """A copy in another process opens the files again for itself."""

    stack: Stack

    def __init__(
        self, path: Path, options: ScanOptions, scratch: Path | None, unpacks: bool
    ) -> None:
        require_source(path)
        self._scratch, self._unpacks = scratch, unpacks
        fields = [options.field_paths(name) for name in ("flats", "darks")]
        self._place: tuple[Any, ...] = (
            path.absolute(),
            options.key,
            *([p.absolute() for p in f] for f in fields),
        )
        self._open(path, options.key, *fields)

    def lay_out(
        self, layout: str | None, views: int | None = None, cells: int | None = None
    ) -> None:
        self.stack = open_stack(self.frames, layout, views, cells)
        self._parts = self.stack.data, *self.stack.fields()

    def unpack(self, rows: range) -> None:
        held = range(min(rows), max(rows) + 1)
        with reading(self.frames.path):
            for part in self._parts:
                if self._unpacks and part and part.is_slow_by_rows():
                    part.unpack(held, self._files, self._scratch)

    def read(self, numbers: range) -> Iterator[Raw]:
        size = block_size(self.stack)
        for first in range(0, len(numbers), size):
            block = numbers[first : first + size]
            step = 1 if block.step > 0 else -1  # Files are read forwards.
            with reading(self.frames.path):
                views = self.stack.data.read(block[::step])[::step]
                fields = [p.read(block[::step])[::step] if p else None for p in self._parts[1:]]
            for i, number in enumerate(block):
                own = (None if frames is None else frames[i] for frames in fields)
                yield Raw(number, views[i], *own)

    def fingerprint(self) -> str:
        """Changes when a file does, or when another part of one is read."""
        stats = [(path.name, path.stat()) for path in self.frames.files]
        facts = [(name, stat.st_size, stat.st_mtime_ns) for name, stat in stats]
        fields = [[path.name for path in paths] for paths in self._place[2:]]
        return hashlib.sha256(
            repr([facts, self._place[1], fields, self.stack.layout]).encode()
        ).hexdigest()

    def close(self) -> None:
        self._files.close()

    def _open(self, path: Path, key: str | None, flats: list[Path], darks: list[Path]) -> None:
        self._files = ExitStack()
        weakref.finalize(self, self._files.close)
        try:
            self.frames = open_frames(path, key, flats, darks, self._files)
        except BaseException:
            self.close()
            raise

    def __getstate__(self) -> dict[str, Any]:
        return {"place": self._place, "layout": self.stack.layout, "files": self.fingerprint()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._place = state["place"]
        self._open(*self._place)
        self.lay_out(state["layout"])
        if self.fingerprint() != state["files"]:
            raise LpdError(f"{self._place[0]} has changed since it was opened. Start again.")
