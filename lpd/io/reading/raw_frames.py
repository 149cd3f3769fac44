"""Frames that are bare numbers, whose size the user or a scanner's file has to give."""

import re
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from lpd.common.errors import LpdError, whole_number

RAW_ENDINGS = (".raw", ".bin")
_TYPES = ("uint8", "uint16", "uint32", "int16", "int32", "float32", "float64")
_BY_BYTES: dict[float, str] = {1: "u1", 2: "<u2", 4: "<f4"}
USAGE = "--raw WIDTHxHEIGHT[:TYPE[:HEADER]], as in --raw 2048x1536:uint16"


class RawFormat(NamedTuple):
    shape: tuple[int, int]  # rows and columns
    dtype: str | None = None
    header: int = 0  # bytes at the start of a file

    @classmethod
    def parse(cls, text: Any) -> Self:
        pattern = r"(\d{1,9})x(\d{1,9})(?::(\w+)(-be)?(?::(\d{1,12}))?)?"
        match = re.fullmatch(pattern, str(text).lower(), re.A)
        if not match or match[3] not in (None, *_TYPES):
            raise LpdError(
                f"--raw {text} is not of the form {USAGE}. The types are {', '.join(_TYPES)}; "
                "add -be for big-endian."
            )
        width, height = (whole_number("A side of --raw", int(match[i]), most=2**16) for i in (1, 2))
        dtype = np.dtype(match[3]).newbyteorder(">" if match[4] else "<").str if match[3] else None
        return cls((height, width), dtype, int(match[5] or 0))


class RawFile:
    """Frames one after another: `count` of them, or else as many as fill the file."""

    def __init__(self, path: Path, format: RawFormat | None, count: int | None = None) -> None:
        if format is None:
            raise LpdError(f"raw frames do not state their size. Pass {USAGE}")
        (rows, columns), size = format.shape, path.stat().st_size
        pixel_bytes = (size - format.header) / (rows * columns)
        dtype = format.dtype or _BY_BYTES.get(pixel_bytes)
        if not dtype:
            raise LpdError(
                f"its {size} bytes are not one frame of {columns}x{rows} pixels. If it is not cut "
                f"off, pass {USAGE}"
            )
        self.path, self._stored, self._start = path, np.dtype(dtype), format.header
        self.dtype = self._stored.newbyteorder("=")
        frames, rest = divmod(size - format.header, rows * columns * self.dtype.itemsize)
        if count is None and (rest or frames < 1):
            raise LpdError(
                f"its {size} bytes are not whole frames of {columns}x{rows} {self.dtype} after a "
                f"header of {format.header}. It is cut off, or --raw is wrong"
            )
        self.shape = (count or frames, rows, columns)

    def __getitem__(self, index: Any) -> Any:
        mapped = np.memmap(self.path, self._stored, "r", self._start, self.shape)
        return np.array(mapped[index], self.dtype)
