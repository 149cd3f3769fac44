"""What a correction is, and how a list of them runs over some of a detector's rows."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lpd.common.array_type import Array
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


# A step needs no row but its own. It changes the Row, and counts there what it repaired.
Step = Callable[[Row], None]


def corrected(source: Source, steps: Sequence[Step], rows: range) -> Iterator[Row]:
    """Each step draws the rows that it needs from those before it, so memory holds one block."""
    if not steps:
        yield from (Row(*raw, dead=np.zeros(source.stack.cells, bool)) for raw in source.read(rows))
    else:
        for row in corrected(source, steps[:-1], rows):
            with reading(source.frames.path):
                steps[-1](row)
            yield row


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
