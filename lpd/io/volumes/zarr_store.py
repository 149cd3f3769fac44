"""A volume as OME-Zarr, written so that a killed job can go on.

Until it is finished, the store has a folder `unfinished` and no `multiscales`, so OME readers
refuse it, and missing slices read as NaN.
"""

import json
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from lpd.common.array_type import Array
from lpd.common.atomic import write_text
from lpd.common.errors import LpdError, first_line
from lpd.common.formats import VERSIONS, check_version
from lpd.common.locks import locked
from lpd.io.volumes.grid import Grid
from lpd.io.volumes.zarr_pyramid import add_levels, write_slices

_UNFINISHED, _JOB = "unfinished", "job.json"
_CHUNK_SIDE = 2048


def unfinished_job(path: Path) -> dict[str, Any] | None:
    """The description of the job that began this store, if it is not finished."""
    try:
        job = dict(json.loads((path / _UNFINISHED / _JOB).read_text(encoding="utf-8")))
    except (OSError, ValueError, TypeError):
        return None
    check_version("volume store", job.get("format_version"), path)
    return job


def require_free(path: Path, overwrite: bool) -> None:
    if not path.exists() or (path.is_dir() and not any(path.iterdir())):
        return
    try:
        is_finished = "lpd" in json.loads((path / ".zattrs").read_bytes())
    except (OSError, ValueError):
        is_finished = False
    if (path / _UNFINISHED).is_dir() and (unfinished_job(path) or not is_finished):
        return
    if not is_finished:
        raise LpdError(f"{path} already exists, and lpd did not write it. Choose another name.")
    if not overwrite:
        raise LpdError(f"{path} already exists. Pass --overwrite to replace it.")


def _sync(paths: Iterable[Path]) -> None:
    for path in paths:
        with path.open("rb+") as file:
            os.fsync(file.fileno())


class VolumeStore:
    def __init__(self, path: Path, grid: Grid) -> None:
        self.path = path
        self.grid = grid
        self.work = path / _UNFINISHED
        self.shape = grid.volume_shape

    @contextmanager
    def opened(self, job: dict[str, Any], overwrite: bool) -> Iterator[None]:
        import zarr

        job = json.loads(json.dumps({"format_version": VERSIONS["volume store"], **job}))
        with self._writing():
            self.work.mkdir(parents=True, exist_ok=True)
        with locked(self.work / "lock", LpdError(f"Another job is writing to {self.path}.")):
            old = unfinished_job(self.path)
            if old not in (None, job) and not overwrite:
                was = old or {}
                changed = ", ".join(key for key in job | was if was.get(key) != job.get(key))
                raise LpdError(
                    f"{self.path} is unfinished, and was started with other settings or another "
                    f"input (changed: {changed}). Repeat that command to go on, or pass "
                    "--overwrite to start again."
                )
            with self._writing():
                if old != job:
                    self._start(job)
                self.array: Any = zarr.open_array(self.path / "0", mode="r+")
            yield

    def done(self, slab: range) -> Any:
        """What was noted with the slab, or None if it has yet to be written."""
        try:
            noted = json.loads((self.work / f"{slab.start}.json").read_bytes())
        except (OSError, ValueError):
            return None
        size = 4 * np.prod(self.array.chunks)
        is_whole = all(c.is_file() and c.stat().st_size == size for c in self._chunks(slab))
        return noted if is_whole else None

    def write(self, first: int, images: Array, noted: Any) -> None:
        with self._writing():
            write_slices(self.array, first, images)
            _sync(self._chunks(range(first, first + len(images))))
            write_text(self.work / f"{first}.json", json.dumps(noted))

    def finish(self) -> None:
        scale = [self.grid.slice_spacing, self.grid.pixel_size, self.grid.pixel_size]
        with self._writing():
            datasets = add_levels(self.array, scale, self._create)
            for level in datasets:
                for leftover in (self.path / level["path"]).rglob("*.partial"):
                    leftover.unlink()
            for level in datasets[1:]:
                _sync(filter(Path.is_file, (self.path / level["path"]).rglob("*")))
            image = {
                "version": "0.4",
                "name": self.path.stem,
                "axes": [{"name": name, "type": "space", "unit": "millimeter"} for name in "zyx"],
                "datasets": datasets,
                "type": "mean",
                # It applies to every level, after that level's own.
                "coordinateTransformations": [
                    {"type": "scale", "scale": [1.0, 1.0, 1.0]},
                    {"type": "translation", "translation": self.grid.corner[::-1]},
                ],
            }
            ours = {"format_version": VERSIONS["volume store"]}
            attributes = {"multiscales": [image], "lpd": ours}
            write_text(self.path / ".zattrs", json.dumps(attributes, indent=2))
            shutil.rmtree(self.work, ignore_errors=True)

    def _start(self, job: dict[str, Any]) -> None:
        (self.path / ".zattrs").unlink(missing_ok=True)
        for noted in self.work.glob("*.json"):
            noted.unlink()
        for level in self.path.iterdir():
            if level.name.isdecimal():
                shutil.rmtree(level, ignore_errors=True)
        self._create("0", self.shape)
        write_text(self.work / _JOB, json.dumps(job))

    def _create(self, level: str, shape: tuple[int, ...]) -> Any:
        import zarr

        return zarr.open_group(self.path, mode="a", zarr_format=2).create_array(
            level,
            shape=shape,
            chunks=(1, *(min(side, _CHUNK_SIDE) for side in shape[1:])),
            dtype="<f4",
            fill_value=np.nan,
            compressors=None,  # Noisy floats hardly shrink.
            chunk_key_encoding={"name": "v2", "separator": "/"},
            overwrite=True,  # A job may have been killed while it made the levels.
        )

    def _chunks(self, slab: range) -> list[Path]:
        tiles = list(np.ndindex(self.array.cdata_shape[1:]))
        return [self.path / f"0/{z}/{y}/{x}" for z in slab for y, x in tiles]

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except (OSError, LpdError) as error:
            cause = error if isinstance(error, OSError) else error.__cause__
            if not isinstance(cause, OSError):
                raise
            raise LpdError(
                f"Cannot write {self.path}: {cause.strerror or first_line(cause)}. Finished slabs "
                "are kept: free some space, and run the same command again."
            ) from error
