"""A measured scan, ready for any method: line integrals slice by slice, and their geometry."""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from lpd.common.array_type import Array
from lpd.common.errors import LpdError, whole_number
from lpd.physics.extent import is_cut_off
from lpd.scans import geometry, survey
from lpd.scans.preprocessing import Preprocessing
from lpd.scans.steps import Repairs, Row, corrected, describe


class Scan:
    """What `lpd.read_scan` returns. `scan[i]` is `(angles, cells)`, and `scan[a:b]` a stack.

    A cone beam's items are its detector rows, so `scan[:]` is what its geometry takes.
    """

    def __init__(self, plan: Preprocessing, samples: list[Row]) -> None:
        self._plan, self.source, self.mu = plan, plan.source, plan.units.mu
        self.stated, self.units = plan.stated, plan.units
        rays, values, stack, busiest = plan.rays, plan.values, plan.source.stack, samples[0].values
        self.numbers, self.is_stack = plan.rows, "s" in stack.layout  # the file's slices
        self.binning, self.row_binning = plan.binning, _row_binning(plan)
        self.views = geometry.kept_views(rays, plan.options.views)  # of the lit ones
        # The index of a slice with much to see.
        own = [row for row in samples if row.number in self.numbers]
        index = self.numbers.index(own[0].number) if own else len(self.numbers) // 2
        self.busiest = min(index // self.row_binning, len(self) - 1)
        self.repairs = {row.number: row.repairs for row in own}
        filled = [row.values for row in samples if row.values.std() > 0.15 * busiest.std()]
        self.is_cut_off = any(is_cut_off(sinogram, rays) for sinogram in filled)

        plane = geometry.with_grid(rays, values, busiest, self.binning)
        self.geometry = plane = geometry.reduced(plane, self.views, self.binning)
        pitch = plan.row_spacing
        self.slice_spacing = pitch / rays.magnification * abs(self.numbers.step) * self.row_binning
        if plan.is_cone:
            self.geometry = geometry.as_cone(plane, values, stack.slices, pitch, self.binning)
            self.slice_spacing = plane.pixel_size
        self.findings = plan.notes + survey.remarks(plan, samples, self.is_cut_off)

    @property
    def notes(self) -> list[str]:
        """A line for whatever was found. Repairs are counted over the slices read so far."""
        return self.findings + self.repair_notes

    @property
    def repair_notes(self) -> list[str]:
        return describe(self.repairs)

    def record(self, for_job: bool = False) -> dict[str, Any]:
        """For the JSON record; `for_job` adds what else must match for a store to go on."""
        record = {"geometry": self.geometry.to_dict(), "slice_spacing": self.slice_spacing}
        record |= {"axis": self._plan.axis.column, "axis_tilt": self._plan.axis.tilt}
        record |= self._plan.applied
        if for_job:
            steps = [self._plan.units, self._plan.options.rings, not self._plan.options.no_repair]
            record |= {"corrections": repr(steps), "input": self.source.fingerprint()}
        return record

    def repairs_of(self, items: range) -> dict[int, Repairs]:
        """Of items that have been read, for `add_repairs` of a copy of this scan."""
        rows = self.numbers[items.start * self.row_binning : items.stop * self.row_binning]
        return {row: self.repairs[row] for row in rows}

    def add_repairs(self, repairs: dict[Any, Any]) -> None:
        self.repairs.update({int(row): Repairs(*own) for row, own in repairs.items()})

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
        for block in self.source.blocks(range(len(self))):
            yield from self._read(block)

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
        sinograms = map(self._thinned, corrected(self.source, self._plan.steps, numbers))
        for out in result:
            out[:] = self._binned([next(sinograms) for _ in range(rows)])
        return torch.from_numpy(result if self.mu == 1 else result / np.float32(self.mu))

    def _thinned(self, row: Row) -> Array:
        self.repairs[row.number] = row.repairs
        return row.values if len(self.views) == len(row.values) else row.values[self.views]

    def _binned(self, rows: list[Array]) -> Array:
        """Counts are averaged before the logarithm, as a wider cell would."""
        if self.binning == len(rows) == 1:
            return rows[0]
        views, cells = self.geometry.sinogram_shape[-2:]
        groups = np.stack(rows)[..., : cells * self.binning].reshape(len(rows), views, cells, -1)
        is_pre_log = self._plan.units.is_pre_log
        means: Array = -np.log(np.exp(-groups).mean((0, 3))) if is_pre_log else groups.mean((0, 3))
        return means


def _row_binning(plan: Preprocessing) -> int:
    asked = plan.options.bin_rows
    if plan.is_cone and asked != 1:
        raise LpdError("--bin-rows is for a stack. In a cone, --bin averages rows and cells alike.")
    return plan.binning if plan.is_cone else whole_number("--bin-rows", asked, most=len(plan.rows))
