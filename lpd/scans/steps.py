"""What a correction is, and how a list of them runs over some of a detector's rows."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lpd.common.array_type import Array
from lpd.common.errors import LpdError
from lpd.common.words import counted, listed
from lpd.io.limits import reading
from lpd.scans.source import Source


class Axis(NamedTuple):
    column: float
    middle: float = 0.0  # the row in which it has that column
    tilt: float = 0.0  # columns per row

    def column_in(self, row: float) -> float:
        return self.column + self.tilt * (row - self.middle)


class Repairs(NamedTuple):
    dead_cells: list[int]
    bright_spots: int
    starved: int


@dataclass
class Row:
    """One detector row on its way to line integrals. Arrays are `(frames, cells)`."""

    number: int
    values: Array
    flats: Array | None
    darks: Array | None
    dead: Array  # a flag a cell
    one_count: float | None = None  # as a transmitted fraction
    floor: float | None = None  # the least fraction that can be measured
    bright_spots: int = 0
    starved: int = 0

    @property
    def repairs(self) -> Repairs:
        return Repairs(np.flatnonzero(self.dead).tolist(), self.bright_spots, self.starved)


class FrameCorrection:
    """Subclass it for a correction of your own: `lpd.read_scan(path, corrections=[Mine()])`."""

    margin = 0  # rows that it needs above and below those that it corrects
    note = ""  # what it does, for `scan.notes`

    def __call__(self, frames: Array, rows: range) -> Array:
        """From and to line integrals, `(views, rows, cells)`, of the detector's `rows`."""
        raise NotImplementedError

    def _slab(self, held: list[Array], rows: range, wanted: range) -> Array:
        """`(wanted, views, cells)`, from the sinograms of `rows`."""
        frames = np.stack(held, 1)
        result, name = np.asarray(self(frames, rows), np.float32), type(self).__name__
        if result.shape != frames.shape:
            raise LpdError(
                f"{name} must return frames of shape {frames.shape}, not {result.shape}."
            )
        result = np.stack([result[:, rows.index(number)] for number in wanted])
        if not np.isfinite(result).all():
            raise LpdError(f"{name} returned NaN or infinity in rows {rows[0]} to {rows[-1]}.")
        return result


# A function needs no row but its own. It changes the Row, and counts there what it repaired.
Step = Callable[[Row], None] | FrameCorrection


def corrected(source: Source, steps: Sequence[Step], rows: range) -> Iterator[Row]:
    """Each step draws the rows that it needs from those before it, so memory holds one block."""
    if not steps:
        yield from (Row(*raw, dead=np.zeros(source.stack.cells, bool)) for raw in source.read(rows))
    elif not isinstance(step := steps[-1], FrameCorrection):
        for row in corrected(source, steps[:-1], rows):
            with reading(source.frames.path):
                step(row)
            yield row
    else:
        for block in source.blocks(rows, adjoining=True):
            needed = source.around(block, int(step.margin))
            held = list(corrected(source, steps[:-1], needed))
            slab = step._slab([row.values for row in held], needed, block)
            for number, values in zip(block, slab, strict=True):
                yield replace(held[needed.index(number)], values=values)


def describe(repairs: dict[int, Repairs]) -> list[str]:
    """One line for each kind of repair, over the slices that have been read."""
    notes = []
    if dead := [(row, cell) for row, own in sorted(repairs.items()) for cell in own.dead_cells]:
        cells = sorted({cell for _, cell in dead})
        notes.append(
            f"Filled in {counted(len(dead), 'dead or stuck cell')} from the neighbours: "
            f"column {listed(cells, 8)}."
        )
    if spots := sum(own.bright_spots for own in repairs.values()):
        notes.append(
            f"Replaced {counted(spots, 'reading')} in bright spots (zingers) from adjacent views."
        )
    if unlit := sum(own.starved for own in repairs.values()):
        notes.append(
            f"Raised {counted(unlit, 'count')} at or below the dark level to the least that can be "
            "measured. What blocks those rays will read too low."
        )
    return notes
