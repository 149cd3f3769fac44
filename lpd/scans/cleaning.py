"""The way from one slice's stored values to its line integrals, through the corrections."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lpd.common.array_type import Array
from lpd.common.errors import LpdError
from lpd.common.words import counted, listed
from lpd.scans.frames import flat_field
from lpd.scans.sinograms import bright_spots, dead_cells, starved, stripes, tilt
from lpd.scans.units import Units


class Raw(NamedTuple):
    """One slice. Each array is `(frames, cells)`."""

    number: int
    views: Array
    flats: Array | None
    darks: Array | None


class Repairs(NamedTuple):
    dead_cells: list[int]
    bright_spots: int
    starved: int


@dataclass(frozen=True)
class Cleaning:
    units: Units
    repairs: bool
    lit_views: Any = None
    rings: bool = False
    axis: float | None = None  # its column, in row `middle`
    middle: float = 0.0
    lean: float = 0.0  # columns per row

    def normalised(self, raw: Raw) -> tuple[Array, Array, float | None]:
        """Transmitted fractions or logarithms; the cells known to be dead; the size of a count."""
        lit = raw.views if self.lit_views is None else raw.views[self.lit_views]
        values, photons = np.array(lit, np.float32, order="C"), self.units.photons
        dead = np.zeros(values.shape[1], bool)
        if self.units.kind == "counts":
            dark = 0.0 if raw.darks is None else self._typical(raw.darks)
            beam = (
                np.float32(photons or 1) if raw.flats is None else self._typical(raw.flats) - dark
            )
            values, dead = flat_field.transmitted(values, dark, beam + dead)
            # Flats near one have been scaled, and no longer tell what a count is.
            photons = photons or (level if (level := float(np.median(beam))) > 20 else None)
        return values, dead, 1 / photons if photons else None

    def line_integrals(self, raw: Raw) -> tuple[Array, Repairs]:
        values, is_dead, one_count = self.normalised(raw)
        if not np.isfinite(values.sum()):
            is_dead = is_dead | _without_numbers(values, is_dead, raw.number)
        dead = np.broadcast_to(is_dead, values.shape).copy()
        if is_dead.any():
            dead_cells.fill(values, dead)
        floor = starved.faintest(values, one_count) if self.units.is_pre_log else None
        if self.repairs:
            found = dead_cells.find(values, floor and max(floor, one_count or 0))
            if found.any():
                dead_cells.fill(values, found)
                is_dead = is_dead | found.any(0)
        unlit = 0
        if floor is not None:
            unlit = int(np.count_nonzero(values <= 0))
            np.negative(np.log(np.maximum(values, floor, out=values), out=values), out=values)
        spots = bright_spots.remove(values) if self.repairs else 0
        drift = self.lean * (raw.number - self.middle)
        if self.rings:
            values -= stripes.offsets(values, None if self.axis is None else self.axis + drift)
        if drift:
            values = tilt.shifted(values, -drift)
        return values, Repairs(np.flatnonzero(is_dead).tolist(), spots, unlit)

    def _typical(self, frames: Array) -> Array:
        frames = frames.astype(np.float32)
        return flat_field.typical_frame(frames) if self.repairs else frames.mean(0)


def _without_numbers(values: Array, known: Array, number: int) -> Array:
    """Cells that are NaN or infinite in most views: dead ones, after somebody's division."""
    is_bad = ~np.isfinite(values)
    dead: Array = known | (is_bad.mean(0) > 0.5)
    if dead.mean() <= 0.1:
        is_bad[:, dead] = False
    if len(bad := np.argwhere(is_bad)):
        raise LpdError(
            f"it holds NaN or infinity in {len(bad)} places of slice {number}, first at view "
            f"{bad[0, 0]}, cell {bad[0, 1]}. Fill them in from their neighbours"
        )
    return dead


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
