"""TIFF stacks, read a page at a time."""

import logging
import math
import re
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from lpd.common.errors import LpdError
from lpd.io.reading.arrays import Lazy, grey, require_numbers
from lpd.io.reading.limits import check_loadable

logging.getLogger("tifffile").setLevel(logging.CRITICAL)  # It logs damage that we report.


class TiffStack:
    """A TIFF's grey pages as `(pages, rows, columns)`, or its only page."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with tifffile.TiffFile(path) as file:
            _require_whole(file)
            first, series = file.pages.first, file.series
            self.dtype = series[0].dtype
            require_numbers(self.dtype)
            self.is_colour = len(first.shape) == 3 and first.axes.endswith("S")
            self.is_colour &= first.shape[-1] <= 4
            # A stack written page by page is many series of one page each.
            self.paged = len(series) > 1
            if self.paged and any(part.shape != first.shape for part in series):
                raise LpdError("its pages differ in size. Save one stack per file")
            self.shape = (len(series), *first.shape) if self.paged else tuple(series[0].shape)
            self.paged |= self.shape == (len(file.pages), *first.shape)
            self._start = series[0].dataoffset if len(series) == 1 else None
            self._stored = self.dtype.newbyteorder(file.byteorder)
            self._offsets = [page.offset for page in file.pages] if self.paged else []
        self.reads_whole_frames = self._start is None
        self._values: Any = None

    def __getitem__(self, index: Any) -> Any:
        if self._start is not None:
            # Given a Path, NumPy resolves its links, which takes longer than reading a row.
            mapped = np.memmap(str(self.path), self._stored, "r", self._start, self.shape)
            return np.array(mapped[index])
        if len(self.shape) == 2:
            return tifffile.imread(self.path)[index]
        index = index if isinstance(index, tuple) else (index,)
        if self.paged and index and isinstance(index[0], int | slice):
            with tifffile.TiffFile(self.path) as file:
                if isinstance(index[0], int):
                    return _page(file, self._offsets[index[0]])[index[1:]]
                return np.stack(
                    [_page(file, at)[index[1:]].copy() for at in self._offsets[index[0]]]
                )
        if self._values is None:
            check_loadable(self.shape, self.dtype.itemsize)
            self._values = tifffile.imread(self.path)
        return self._values[index]


class _ColourTiff:
    reads_whole_frames = True
    dtype = np.dtype(np.float32)

    def __init__(self, stored: TiffStack, greys_colour: bool) -> None:
        self.stored, self.greys_colour = stored, greys_colour
        self.shape = stored.shape[:-1]

    def __getitem__(self, index: Any) -> Any:
        return grey(self.stored[index], self.greys_colour)


def open_tiff(path: Path, greys_colour: bool = False) -> Lazy:
    stored = TiffStack(path)
    return _ColourTiff(stored, greys_colour) if stored.is_colour else stored


def _require_whole(file: tifffile.TiffFile) -> None:
    """Refuses a file that was cut short, whose first pages tifffile reads without a word."""
    handle = file.filehandle
    first = file.pages.first
    last = file.pages[-1]
    handle.seek(file.pages.next_page_offset or 0)
    link = handle.read(file.tiff.offsetsize)
    ends = np.add(last.dataoffsets, last.databytecounts)
    is_cut = link != bytes(file.tiff.offsetsize) or ends.max(initial=0) > handle.size
    # These describe a whole stack in their first page, and may list no other.
    stated = (file.imagej_metadata or {}).get("images", 1)
    shape = re.search(r'"shape": \[([\d, ]+)\]', first.description)
    if file.is_shaped and shape:
        stated = math.prod(map(int, shape[1].split(","))) // max(first.size, 1)
    if isinstance(stated, int) and stated > len(file.pages) and first.is_contiguous:
        is_cut |= first.dataoffsets[0] + stated * first.nbytes > handle.size
    if is_cut:
        raise LpdError(f"it is cut short at page {len(file.pages)}. Copy it again")


def _page(file: tifffile.TiffFile, offset: int) -> Any:
    """Goes straight to a page, without walking the chain of all those before it."""
    file.filehandle.seek(offset)
    return tifffile.TiffPage(file, index=0).asarray()
