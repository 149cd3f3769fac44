"""The HDF5 slice store: `patients/<id>/hu`, int16 `(slices, rows, columns)`."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from lpd.common.array_type import Array
from lpd.common.errors import LpdError, first_line
from lpd.common.formats import VERSIONS, check_version
from lpd.io.hdf5_file import new_hdf5
from lpd.io.runs.marks import image_marks

MAX_SLICE_SIDE = 8192
_MARKS = "marks"
_SPACING = "pixel_spacing_mm"  # between rows, and between columns


@contextmanager
def create_store(path: Path) -> Iterator[h5py.File]:
    with new_hdf5(path) as file:
        file.attrs["format_version"] = VERSIONS["slice store"]
        file.create_group("patients")
        yield file


def add_patient(
    file: h5py.File, name: str, shape: tuple[int, int], spacing: tuple[float, float] | None
) -> h5py.Dataset:
    """An empty stack, to be grown one slice at a time."""
    stack = file.create_dataset(
        f"patients/{name}/hu", (0, *shape), "int16", maxshape=(None, *shape), chunks=(1, *shape)
    )
    if spacing is not None:
        stack.attrs[_SPACING] = spacing
    return stack


def add_marks(stack: h5py.Dataset, marks: set[str]) -> None:
    stack.parent[_MARKS] = np.array(sorted(marks), "S")


def as_spacing(stated: Any) -> tuple[float, float] | None:
    """Two positive lengths, from one or two; None for anything else."""
    try:
        down, across = np.broadcast_to(np.asarray(stated, float), 2).tolist()
    except (TypeError, ValueError):
        return None
    return (down, across) if 0 < down < math.inf and 0 < across < math.inf else None


class SliceStore:
    """Reads slices; each process opens the file for itself, so loader workers can share it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._open: dict[int, h5py.File] = {}
        try:
            with h5py.File(path, "r") as file:
                # A store that a user wrote in this layout need not name a version.
                check_version("slice store", file.attrs.get("format_version", 1), path)
                shapes = {name: group["hu"].shape for name, group in file["patients"].items()}
                spacings = {
                    name: file[f"patients/{name}/hu"].attrs.get(_SPACING) for name in shapes
                }
        except (OSError, KeyError, ValueError, AttributeError) as error:
            if isinstance(error, LpdError):
                raise
            raise LpdError(
                f"data.path={path} is truncated or not a slice store ({first_line(error)}). "
                "Make one with: python -m lpd.prepare SOURCE OUT.h5"
            ) from error
        for name, shape in shapes.items():
            if len(shape) != 3 or 0 in shape or max(shape[1:]) > MAX_SLICE_SIDE:
                raise LpdError(
                    f"patients/{name}/hu in {path} has shape {shape}, not (slices, rows, columns) "
                    f"with sides up to {MAX_SLICE_SIDE}."
                )
        self.counts = {name: shapes[name][0] for name in sorted(shapes)}
        # A slice's height and width in mm, where they are known.
        self.extents: dict[str, tuple[float, float]] = {}
        for name, (_, rows, columns) in shapes.items():
            spacing = as_spacing(spacings[name])
            if spacing is not None:
                self.extents[name] = rows * spacing[0], columns * spacing[1]

    def lacks_spacing(self, patients: list[str]) -> bool:
        return any(name not in self.extents for name in patients)

    def marks(self) -> dict[str, set[str]]:
        """Each patient's. Where the store has none, all the slices are read for them."""
        with h5py.File(self.path, "r") as file:
            return {name: _marks(file["patients"][name]) for name in self.counts}

    def read(self, patient: str, index: int) -> Array:
        if os.getpid() not in self._open:
            self._open[os.getpid()] = h5py.File(self.path, "r")
        hu: Array = self._open[os.getpid()][f"patients/{patient}/hu"][index]
        return hu

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_open": {}}


def _marks(patient: h5py.Group) -> set[str]:
    if _MARKS in patient:
        return {mark.decode() for mark in patient[_MARKS][:]}
    return image_marks(patient["hu"])
