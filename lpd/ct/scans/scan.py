"""A measured scan, ready for any method: line integrals slice by slice, and their geometry."""

import hashlib
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from lpd.common.array_type import Array
from lpd.common.errors import LpdError, whole_number
from lpd.common.spelling import Spelling
from lpd.ct.extent import is_cut_off
from lpd.ct.scans import geometry, survey
from lpd.ct.scans.calibrating import Calibrated
from lpd.ct.scans.description import Description
from lpd.ct.scans.normalising import Normalised
from lpd.ct.scans.steps import Repairs, Row, describe


class Scan:
    """A measured scan, as `read_scan` returns it: line integrals, and their `geometry`.

    `scan[i]` is a float32 tensor `(angles, cells)`, and `scan[a:b]` a stack. A cone beam's items
    are its detector rows, so `scan[:]` is what its geometry takes. `scan[rows, first:stop]` reads
    only those views. `notes` has a line for whatever was found, corrected or doubted, and
    `slice_spacing` is in mm. `close()` frees its files.

    >>> scan = lpd.read_scan("scan", axis=50.2)
    >>> len(scan), scan[0].shape, scan.geometry.beam
    (64, torch.Size([90, 96]), 'cone')
    """

    spelling: Spelling | None = None

    def __init__(self, scan: Description, normalised: Normalised, calibrated: Calibrated) -> None:
        self._chain, self._options, self._axis = calibrated.chain, scan.options, calibrated.axis
        self.source, self.stated, self.units = self._chain.source, scan.stated, normalised.units
        self.mu, self.binning = self.units.mu, scan.binning
        self.numbers = normalised.rows  # the file's slices
        self.is_stack = "s" in self.source.stack.layout
        rays, samples = calibrated.rays, calibrated.samples
        rows = whole_number("--bin-rows", scan.options.bin_rows, most=len(self.numbers))
        self.row_binning = self.binning if rays.rays_cross_slices else rows
        # These count among the views that have a beam.
        self.views = geometry.kept_views(rays, scan.options.views, "whole" in scan.values)

        wanted = [row for row in samples if row.number in self.numbers]
        index = self.numbers.index(wanted[0].number) if wanted else len(self.numbers) // 2
        self.busiest = min(index // self.row_binning, len(self) - 1)  # a slice with much to see
        piece = self._chain.pieces.index(self._chain.sampled_piece)
        self._repairs = {_key(row.number, piece): row.repairs for row in wanted}
        busiest = samples[0].values
        filled = [row.values for row in samples if row.values.std() > 0.15 * busiest.std()]
        self.is_cut_off = any(is_cut_off(sinogram, rays) for sinogram in filled)

        thickness = scan.options.thickness
        if thickness and not rays.is_tilted:
            raise LpdError("--thickness is for laminography. Here, pick slices with --slices.")
        values = scan.values | {"thickness": thickness}
        on_grid = geometry.with_grid(rays, values, busiest, self.binning)
        geometry.require_seen(on_grid)
        if len(rays.angles) > 1 and not np.ptp(rays.vectors(), axis=0).any():
            raise LpdError(
                "Every view has the same angle or vectors, so nothing turns. Check them."
            )
        if rays.rays_cross_slices:
            self.geometry = geometry.reduced(on_grid, self.views, self.binning, self.binning)
            self.slice_spacing = on_grid.pixel_size
        else:
            self.geometry = geometry.reduced(on_grid, self.views, self.binning)
            rows_apart = abs(self.numbers.step)
            self.slice_spacing = scan.row_spacing / rays.magnification * rows_apart * rows
        remarks = survey.remarks(scan, normalised, calibrated, self.is_cut_off)
        self._findings = *self._chain.notes, *remarks

    @property
    def findings(self) -> list[str]:
        """The notes that were known when it was opened."""
        return list(self._findings)

    @property
    def notes(self) -> list[str]:
        """A line for whatever was found. Repairs are counted over the slices read so far."""
        notes = self.findings + self.repair_notes
        return [self.spelling(note) for note in notes] if self.spelling else notes

    @property
    def repairs(self) -> dict[int, Repairs]:
        """What was repaired in each row that has been read."""
        by_row: dict[int, Repairs] = {}
        for key, repairs in self._repairs.items():
            row = int(key.partition("/")[0])
            by_row[row] = by_row[row].plus(repairs) if row in by_row else repairs
        return by_row

    @property
    def repair_notes(self) -> list[str]:
        return describe(self.repairs)

    def record(self, for_job: bool = False) -> dict[str, Any]:
        """The scan's part of the JSON record. `for_job` adds what a resumed store must match."""
        values = self.geometry.to_dict()
        if "vectors" in values:  # They can be a million numbers. --save-geometry writes them.
            rounded = np.round(values["vectors"], 6) + 0.0
            digest = hashlib.sha256(rounded.astype("<f8").tobytes()).hexdigest()
            values["vectors"] = f"{len(rounded)} views, sha256 {digest}"
        record = {"geometry": values, "slice_spacing": self.slice_spacing}
        record |= {"axis": self._axis.column, "axis_tilt": self._axis.tilt, **self._chain.applied}
        if for_job:
            steps = [self.units, self._options.rings, not self._options.no_repair]
            record |= {"corrections": repr(steps), "input": self.source.fingerprint()}
        return record

    def repairs_of(self, items: range, views: slice = slice(None)) -> dict[str, Repairs]:
        """The repairs of items that have been read, for `add_repairs` of a copy of this scan."""
        rows = self.numbers[items.start * self.row_binning : items.stop * self.row_binning]
        keys = [_key(row, piece) for row in rows for piece, _, _ in self._pieces(views)]
        return {key: self._repairs[key] for key in keys}

    def add_repairs(self, repairs: dict[Any, Any]) -> None:
        self._repairs.update({str(key): Repairs(*each) for key, each in repairs.items()})

    def __len__(self) -> int:
        return len(self.numbers) // self.row_binning

    def __getitem__(self, index: int | slice | tuple[int | slice, slice]) -> Tensor:
        index, views = index if isinstance(index, tuple) else (index, slice(None))
        if not isinstance(views, slice):
            raise IndexError(f"A scan's views are picked as first:stop, not as {views!r}.")
        if isinstance(index, slice):
            return self._read(range(len(self))[index], views)
        if not -len(self) <= index < len(self):
            raise IndexError(f"The scan has {len(self)} slices, so there is no slice {index}.")
        index %= len(self)
        return self._read(range(index, index + 1), views)[0]

    def __iter__(self) -> Iterator[Tensor]:
        for block in self.source.blocks(range(len(self))):
            yield from self._read(block, slice(None))

    def close(self) -> None:
        self.source.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        views, cells = self.geometry.sinogram_shape[-2:]
        return f"<Scan of {self.source.frames.path}: {len(self)} x {views} views x {cells} cells>"

    def _pieces(self, views: slice) -> Iterator[tuple[int, Array, Array]]:
        """Each piece with some of the `views`: its number, their places in it, and among them."""
        wanted = self.views[views]
        for number, piece in enumerate(self._chain.pieces):
            held = range(len(self._chain.views))[piece]
            places = np.flatnonzero((wanted >= held.start) & (wanted < held.stop))
            if len(places):
                yield number, wanted[places] - held.start, places

    def _read(self, indices: range, views: slice) -> Tensor:
        rows = self.row_binning
        if rows > 1 and indices.step != 1:
            return torch.stack([self[i, views] for i in indices])
        stop = indices.stop * rows if indices.stop >= 0 else None
        numbers = self.numbers[indices.start * rows : stop : indices.step] if indices else range(0)
        shape = len(indices), len(self.views[views]), self.geometry.detector_count
        result = np.empty(shape, np.float32)
        for piece, chosen, places in self._pieces(views):
            corrected = self._chain.rows(numbers, self._chain.pieces[piece])
            for out in result[:, places[0] : places[-1] + 1]:
                group = [self._thinned(next(corrected), piece, chosen) for _ in range(rows)]
                out[:] = self._binned(group)
        return torch.from_numpy(result if self.mu == 1 else result / np.float32(self.mu))

    def _thinned(self, row: Row, piece: int, chosen: Array) -> Array:
        self._repairs[_key(row.number, piece)] = row.repairs
        is_all = len(chosen) == len(row.values) and chosen[0] == 0
        return row.values if is_all else row.values[chosen]

    def _binned(self, rows: list[Array]) -> Array:
        """Counts are averaged before the logarithm, as a wider cell would."""
        if self.binning == len(rows) == 1:
            return rows[0]
        cells = self.geometry.detector_count
        groups = np.stack(rows)[..., : cells * self.binning]
        groups = groups.reshape(len(rows), -1, cells, self.binning)
        is_pre_log = self.units.is_pre_log
        means: Array = -np.log(np.exp(-groups).mean((0, 3))) if is_pre_log else groups.mean((0, 3))
        return means


def _key(row: int, piece: int) -> str:
    """The name of a row's piece in a store's notes of its finished slabs."""
    return f"{row}/{piece}" if piece else str(row)
