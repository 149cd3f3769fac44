"""An HDF5 file that is written safely."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py


@contextmanager
def new_hdf5(path: Path) -> Iterator[h5py.File]:
    """On a full disk, HDF5's own driver hides the cause, and a cached chunk crashes it at exit."""
    with path.open("w+b") as handle, h5py.File(handle, "w", rdcc_nbytes=0) as file:
        yield file
