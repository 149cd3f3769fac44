"""A measured scan, ready for any method: line integrals slice by slice, and their geometry."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from lpd.common.array_type import Array
from lpd.io.limits import reading
from lpd.physics.geometry import Geometry
from lpd.scans.cleaning import Cleaning, Repairs, describe
from lpd.scans.source import Source
from lpd.scans.stack import block_size


@dataclass(eq=False, repr=False)
class Scan:
    """What `lpd.read_scan` returns. `scan[i]` is `(angles, cells)`, and `scan[a:b]` a stack.

    A cone beam's items are its detector rows, so `scan[:]` is what its geometry takes.
    """

    geometry: Geometry
    source: Source
    cleaning: Cleaning
    numbers: range  # of the file's slices
    views: Array  # those kept of the lit ones
    binning: int
    row_binning: int
    slice_spacing: float
    findings: list[str]
    busiest: int = 0  # the index of a slice with much to see
    is_cut_off: bool = False
    repairs: dict[int, Repairs] = field(default_factory=dict)

    @property
    def notes(self) -> list[str]:
        """A line for whatever was found. Repairs are counted over the slices read so far."""
        return self.findings + describe(self.repairs)

    def __len__(self) -> int:
        return len(self.numbers) // self.row_binning

    def __getitem__(self, index: int | slice) -> Tensor:
        if isinstance(index, slice):
            return self._read(range(len(self))[index])
        if not -len(self) <= index < len(self):
            raise IndexError(f"The scan has {len(self)} slices, so there is no slice {index}.")
        index %= len(self)
        return self._read(range(index, index + 1))[0]

    def __iter__(self) -> Iterator[Tensor]:
        size = block_size(self.source.stack)
        for first in range(0, len(self), size):
            yield from self[first : first + size]

    def close(self) -> None:
        self.source.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        views, cells = self.geometry.sinogram_shape[-2:]
        return f"<Scan of {self.source.frames.path}: {len(self)} x {views} views x {cells} cells>"

    def _read(self, indices: range) -> Tensor:
        rows, shape = self.row_binning, self.geometry.sinogram_shape[-2:]
        if rows > 1 and indices.step != 1:
            return torch.stack([self[i] for i in indices])
        stop = indices.stop * rows if indices.stop >= 0 else None
        numbers = self.numbers[indices.start * rows : stop : indices.step] if indices else range(0)
        result = np.empty((len(indices), *shape), np.float32)
        sinograms = map(self._cleaned, self.source.read(numbers))
        for out in result:
            out[:] = self._binned([next(sinograms) for _ in range(rows)])
        if (mu := self.cleaning.units.mu) != 1:
            result /= np.float32(mu)
        return torch.from_numpy(result)

    def _cleaned(self, raw: Any) -> Array:
        with reading(self.source.frames.path):
            sinogram, self.repairs[raw.number] = self.cleaning.line_integrals(raw)
        return sinogram if len(self.views) == len(sinogram) else sinogram[self.views]

    def _binned(self, rows: list[Array]) -> Array:
        """Counts are averaged before the logarithm, as a wider cell would."""
        if self.binning == 1:
            return rows[0]
        views, cells = self.geometry.sinogram_shape[-2:]
        groups = np.stack(rows)[..., : cells * self.binning].reshape(len(rows), views, cells, -1)
        is_pre_log = self.cleaning.units.is_pre_log
        means: Array = -np.log(np.exp(-groups).mean((0, 3))) if is_pre_log else groups.mean((0, 3))
        return means
