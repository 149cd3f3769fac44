"""Size limits for users' files, checked on the header before anything is read."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from lpd.common.errors import LpdError, first_line

MAX_SLICES = 100_000  # in one file
MAX_LOADED_BYTES = 8 * 2**30  # for formats that cannot be read in parts


def check_stack(shape: Sequence[int], max_side: int) -> None:
    """`shape` is (slices, rows, columns)."""
    if min(shape) < 1:
        raise LpdError(f"its array, of shape {tuple(shape)}, is empty")
    if shape[0] > MAX_SLICES or max(shape[1:]) > max_side:
        raise LpdError(
            f"it claims {shape[0]} slices of {shape[1]}x{shape[2]}, over the limit of "
            f"{MAX_SLICES} slices of {max_side}x{max_side}"
        )


def check_loadable(shape: Sequence[int], item_bytes: int) -> None:
    size = math.prod(shape) * item_bytes
    if size > MAX_LOADED_BYTES:
        raise LpdError(
            f"it claims an array of shape {tuple(shape)}, over the limit of "
            f"{MAX_LOADED_BYTES // 2**30} GiB for this format. Use .npy or HDF5, which are streamed"
        )


@contextmanager
def reading(path: Path | str) -> Iterator[None]:
    """Names the file in whatever a parser raises: a damaged one can cause nearly any error."""
    try:
        yield
    except LpdError as error:
        raise LpdError(f"{path}: {str(error).rstrip('.')}.") from error
    except Exception as error:
        raise LpdError(f"{path} is damaged or truncated ({first_line(error)}).") from error
