"""Cells that read nothing or stay stuck, in all views or some. Neighbours stand in for them."""

import math

import numpy as np
from scipy import ndimage

from lpd.common.array_type import Array
from lpd.common.errors import LpdError
from lpd.ct.scans.sinograms.logarithm import faintest
from lpd.ct.scans.steps import Row
from lpd.simd.jit import kernel

_NARROW = 4  # cells
_DARK = 0.6  # of the light around a line
_FEW_LEVELS = 30
_OF_A_GAP = 10  # times further out of line, for a cell that reads as air does
_SHORTEST_RUN = 8  # views


def fill(row: Row, is_pre_log: bool, searches: bool, has_fringes: bool) -> None:
    """Fills in dead cells. Unless it `searches`, only those that the flats or NaN give away."""
    values = row.values
    if not np.isfinite(values.sum()):
        _mark_not_finite(row)
    if row.dead.any():
        interpolate_over(values, np.tile(row.dead, (len(values), 1)))
    floor = row.floor = faintest(values, row.one_count) if is_pre_log else None
    # A dark fringe is as narrow and unlit as a dead cell, so there only stillness tells.
    unlit = 4 * max(floor, row.one_count or 0) if floor and not has_fringes else -np.inf
    if not searches:
        return
    dead = _find(values, float(is_pre_log), unlit)
    if dead.any():
        interpolate_over(values, dead)
        row.dead |= dead.any(0)


def are_rare_counts(sinograms: list[Array]) -> bool:
    """Whether many cells count nothing, between others that count a few."""
    values = np.nan_to_num([each[:: max(1, len(each) // 64)] for each in sinograms])
    is_counting = values > values.min()
    if len(np.unique(values)) > _FEW_LEVELS or is_counting.mean() > 0.8 or not is_counting.any():
        return False
    beside = is_counting[..., :-1] | is_counting[..., 1:]
    return bool(np.mean((is_counting[..., :-1] != is_counting[..., 1:])[beside]) > 0.2)


def _mark_not_finite(row: Row) -> None:
    """Cells that are NaN or infinite in most views: dead ones, after somebody's division."""
    is_bad = ~np.isfinite(row.values)
    row.dead |= is_bad.mean(0) > 0.5
    bad = np.argwhere(is_bad & ~row.dead if row.dead.mean() <= 0.1 else is_bad)
    if len(bad):
        raise LpdError(
            f"it holds NaN or infinity in {len(bad)} places of slice {row.number}, first at view "
            f"{bad[0, 0]}, cell {bad[0, 1]}. Fill them in from their neighbours"
        )


def _find(values: Array, air: float, unlit: float) -> Array:
    """A mask, of transmitted fractions or logarithms. Values up to `unlit` mean nothing."""
    views, cells = values.shape
    dead = np.zeros(values.shape, bool)
    if views < _SHORTEST_RUN or cells < 4 * _NARROW:
        return dead
    some = values[:: max(1, views // 64)]
    has_no_noise = np.mean(some == air) > 0.1
    span = float(np.percentile(np.abs(some - air), 99))
    if values.min() <= unlit:
        _mark_unlit(values, unlit, dead)
    ordered = np.sort(some, 0)
    activity = ordered[-1 - len(some) // 10] - ordered[len(some) // 10]
    if activity.max() > 1e-3 * span:
        frozen = np.zeros_like(dead)
        _mark_frozen(values, air, unlit, 0.02 * span, frozen)
        # Without noise, a bead on the axis is frozen too, until something passes in front of it.
        may_be_matter = has_no_noise & (values < air if air else values > air) & ~frozen.all(0)
        dead |= frozen & ~may_be_matter
        around = ndimage.grey_closing(activity, _NARROW + 1, mode="mirror")
        is_still = (activity < 0.1 * around) & (around > 0.08 * span) & (some.mean(0) > 10 * unlit)
        # A bead may pass over a working cell in only a few views.
        extremes = ordered[-2] - ordered[1]
        is_still &= extremes < 0.3 * ndimage.grey_closing(extremes, _NARROW + 1, mode="mirror")
        dead[:, _deaf(some, is_still, air, 0.02 * span)] = True
    if has_no_noise:  # Any gap in the object is frozen at air's value.
        is_air = values == air
        dead[:, (is_air.mean(0) > 0.5) & ~is_air.all(0)] = False
        dead &= ~is_air | is_air.all(0)
    if dead.any():
        # A cell that fails in many views is not to be trusted in the rest.
        dead[:, dead.mean(0) > 0.1] = True
    return dead


def _deaf(some: Array, is_still: Array, air: float, margin: float) -> list[int]:
    """The cells that hardly change, and do not lie between their working neighbours."""
    working = np.flatnonzero(~is_still)
    deaf = []
    for cell in np.flatnonzero(is_still):
        after = int(np.searchsorted(working, cell))
        sides = some[:, working[max(after - 1, 0) : after + 1]]
        readings = some[:, cell]
        outside = np.maximum(sides.min(1) - readings, readings - sides.max(1)).clip(0).mean()
        # It may be a gap between the tracks of two beads.
        is_air = abs(readings.mean() - air) < margin
        is_out = outside > (_OF_A_GAP * margin if is_air else margin)
        if is_out and (sides.shape[1] == 2 or abs(readings.mean() - air) > 15 * margin):
            deaf.append(int(cell))
    return deaf


def _mark_unlit(values: Array, unlit: float, dead: Array) -> None:
    """The shadow of something opaque moves across the detector; a dead cell does not."""
    views, cells = values.shape
    labels, _ = ndimage.label(values <= unlit, np.ones((3, 3)))
    specks = []
    for label, (rows, columns) in enumerate(ndimage.find_objects(labels), 1):
        in_patch = labels[rows, columns] == label
        sides = [c for c in (columns.start - 1, columns.stop) if 0 <= c < cells]
        beside = np.median(values[rows][:, sides], 0) if sides else np.zeros(1)
        is_strip = in_patch.mean() > 0.98 and len(in_patch) > 2 and in_patch.shape[1] <= cells / 10
        if beside.min() < 5 * unlit or not (in_patch.shape[1] <= _NARROW or is_strip):
            continue
        if _goes_on_as_a_shadow(values, rows, columns):
            continue
        if len(in_patch) > 2:
            dead[rows, columns] |= in_patch
        elif beside.min() > 15 * unlit:  # Among a few dozen photons, one reading may be near none.
            specks.append((rows, columns))
    # With few views, the shadow of a thin wire falls apart into specks, one in each.
    if len({rows.start for rows, _ in specks}) < views / 2 or len(specks) > 3 * views:
        for rows, columns in specks:
            dead[rows, columns] = True


def _goes_on_as_a_shadow(values: Array, rows: slice, columns: slice) -> bool:
    """Whether the views before and after have a narrow dark line nearby, as a pin would cast."""
    views, cells = values.shape
    others = [view for view in (rows.start - 1, rows.stop) if 0 <= view < views]
    reach = 2 + math.ceil(math.pi * cells / views)
    near = slice(max(columns.start - reach, 0), columns.stop + reach)
    has_moved = False
    for view in others:
        around = _without_dark_lines(values[view])
        is_always_dark = np.ptp(values[:: max(1, views // 16), near], axis=0) < 0.1 * around[near]
        is_dark = np.zeros(cells, bool)
        is_dark[near] = (values[view] < _DARK * around)[near] & ~is_always_dark
        if not is_dark.any():
            return False
        has_moved |= is_dark.sum() > is_dark[columns].sum()
    # A cell with a false offset also fades to nothing, but its line never leaves it.
    return bool(others) and (has_moved or _ever_darkens_a_neighbour(values, columns))


def _ever_darkens_a_neighbour(values: Array, columns: slice) -> bool:
    """Whether any view has a narrow dark line in a cell next to these columns."""
    first = max(columns.start - 3 * _NARROW, 0)
    strip = values[:, first : columns.stop + 3 * _NARROW]
    is_dark = strip < _DARK * _without_dark_lines(strip)
    sides = [c - first for c in (columns.start - 1, columns.stop) if 0 <= c < values.shape[1]]
    return bool(is_dark[:, sides].any())


def _without_dark_lines(values: Array) -> Array:
    """Of one view, or of each."""
    filled: Array = ndimage.grey_closing(np.atleast_2d(values), (1, 2 * _NARROW + 1), mode="mirror")
    return filled.reshape(values.shape)


@kernel()
def _mark_frozen(values: Array, air: float, unlit: float, margin: float, dead: Array) -> None:
    views, cells = values.shape
    lengths = np.ones(cells, np.int32)
    for stop in range(1, views + 1):
        for cell in range(cells):
            if stop < views and values[stop, cell] == values[stop - 1, cell]:
                lengths[cell] += 1
                continue
            first, lengths[cell] = stop - lengths[cell], 1
            if stop - first >= _SHORTEST_RUN and values[first, cell] > unlit:
                is_air = abs(values[first, cell] - air) < margin
                # A narrow gap in an object without noise is frozen as well, but briefly.
                if (not is_air or 4 * (stop - first) >= views) and _is_out_of_line(
                    values[first:stop], cell, air, margin
                ):
                    dead[first:stop, cell] = True


@kernel()
def _is_out_of_line(run: Array, cell: int, air: float, margin: float) -> bool:
    """Whether both sides have a working cell nearby, and this one lies outside their range."""
    sides = [-1, -1]
    for side in range(2):
        for distance in range(1, _NARROW + 1):
            other = cell + distance * (2 * side - 1)
            if not 0 <= other < run.shape[1]:
                sides[side] = -2
                break
            moves = (run[1:, other] != run[:-1, other]).mean() > 0.6
            # Air without noise is as still as a stuck cell, so that must stand far out of it.
            if moves or max(abs(run[0, other] - air), margin) * 15 < abs(run[0, cell] - air):
                sides[side] = other
                break
    if -1 in sides or max(sides) < 0 or (-2 in sides and abs(run[0, cell] - air) < 15 * margin):
        return False
    left = run[:, max(sides) if sides[0] < 0 else sides[0]]
    right = run[:, max(sides)]
    outside = np.maximum(
        np.minimum(left, right) - run[0, cell], run[0, cell] - np.maximum(left, right)
    )
    is_air = abs(run[0, cell] - air) < margin
    return bool(np.maximum(outside, 0).mean() > (_OF_A_GAP * margin if is_air else margin))


@kernel()
def interpolate_over(values: Array, dead: Array) -> None:
    cells = values.shape[1]
    for view in range(len(values)):
        row, cell = values[view], 0
        while cell < cells:
            first = cell
            while cell < cells and dead[view, cell]:
                cell += 1
            if first < cell and (first > 0 or cell < cells):
                left = row[first - 1] if first > 0 else row[cell]
                right = row[cell] if cell < cells else left
                for i in range(first, cell):
                    row[i] = left + (right - left) * (i - first + 1) / (cell - first + 1)
            cell += 1
