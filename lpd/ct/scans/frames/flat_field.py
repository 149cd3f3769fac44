"""From stored values to transmitted fractions; line integrals stay as they are."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lpd.common.array_type import Array
from lpd.common.errors import LpdError
from lpd.ct.extent import noise_level
from lpd.ct.scans.steps import Row
from lpd.ct.scans.units import Units

MARKER = 2**31 - 128


class Drift(NamedTuple):
    """Flats that were taken at several times."""

    groups: list[Array]  # the numbers of each time's frames
    shares: Array  # (views, groups)


def normalise(
    row: Row,
    units: Units,
    repairs: bool,
    groups: list[Array] | None = None,
    shares: Array | None = None,
    own_flats: Array | None = None,
) -> None:
    """It marks the cells that the open beam does not light.

    `groups` and `shares` are a `Drift`'s. `own_flats` is the number of each view's flat.
    """
    row.values = np.array(row.values, np.float32, order="C")
    photons = units.photons
    if units.kind == "counts":
        dark = _dark(row, repairs)
        if row.flats is None:
            beams = np.full((1, 1), photons, np.float32)
        elif own_flats is not None:
            beams = row.flats[own_flats] - dark
        else:
            flats = [row.flats[group] for group in groups] if groups else [row.flats]
            beams = np.array([_typical(group, repairs) - dark for group in flats])
        # A counting detector marks its gaps with the largest number that it can store.
        is_marked = (beams >= MARKER).any(0) | (row.values >= MARKER).all(0)
        row.dead = row.dead | ~(beams > 0).all(0) | is_marked
        if row.dead.mean() > 0.5:
            raise LpdError("its flats are no brighter than its darks. Are they swapped?")
        lit = np.where(row.dead, np.float32(1), beams)
        row.values -= dark
        row.values /= lit if shares is None else shares @ lit
        # Flats near one have been scaled, and no longer tell what a count is.
        level = float(np.median(beams))
        photons = photons or (level if level > 20 else None)
    row.one_count = 1 / photons if photons else None


def per_exposure(row: Row, exposures: Array) -> None:
    row.values /= exposures[:, None].astype(np.float32)


def has_a_flat_a_view(rows: Sequence[Row], count: int) -> bool:
    """Whether there are as many flats as views, and the views' clearest cells change with them."""
    if count < 8 or any(
        row.flats is None or not len(row.flats) == len(row.values) == count for row in rows
    ):
        return False
    views, flats = (
        np.concatenate([getattr(row, part) - _dark(row, True) for row in rows], 1).clip(1e-30)
        for part in ("values", "flats")
    )
    own, shared = np.log(views) - np.log(flats), np.log(views) - np.log(flats.mean(0))
    is_clear = own.mean(0) >= np.percentile(own.mean(0), 80)
    return bool(np.median(own[:, is_clear].std(0)) < np.median(shared[:, is_clear].std(0)))


def find_drift(rows: Sequence[Row], views_before: Array | None, count: int) -> Drift | None:
    """How the flats change over `count` views. None if they do not, or nothing tells."""
    flats = np.concatenate(
        [row.flats - _dark(row, True) for row in rows if row.flats is not None], 1
    )
    flats = np.nan_to_num(flats, posinf=0, neginf=0)
    if len(flats) < 2:
        return None
    if views_before is None:
        views_before = count * _were_taken_after(flats, rows)
    levels = flats.mean(1)
    is_lit = levels > 0.05 * levels.max()  # The shutter may have been closed for a whole group.
    times = np.unique(views_before[is_lit])
    if len(times) < 2:
        return None
    groups = [np.flatnonzero(is_lit & (views_before == time)) for time in times]
    means = np.array([flats[group].mean(0) for group in groups])
    changes = means - means.mean(0)
    scatter = [np.median(flats[g].std(0, ddof=1)) / len(g) ** 0.5 for g in groups if len(g) > 1]
    noise = float(np.mean(scatter)) if scatter else 1.4 * noise_level(changes)
    if np.percentile(np.abs(changes), 75) <= max(1.3 * noise, 5e-4 * levels.max()):
        return None
    places = (times - 0.5).clip(0, count - 1)
    shares = [np.interp(np.arange(count), places, weights) for weights in np.eye(len(times))]
    return Drift(groups, np.array(shares, np.float32).T)


def _were_taken_after(flats: Array, rows: Sequence[Row]) -> Array:
    """Flats that jump once are from before and after, if the air in the views changes as much."""
    count = len(rows[0].values)
    some = np.arange(0, count, max(1, count // 32))
    views = np.concatenate([row.values[some] - _dark(row, True) for row in rows], 1)
    split = 1 + int(np.abs(np.diff(flats, axis=0)).mean(1).argmax())
    first, second, mean = flats[:split].mean(0), flats[split:].mean(0), flats.mean(0)
    time = some[:, None] / max(count - 1, 1)
    clearest = np.nan_to_num(views / np.maximum(mean, 1e-30)).min(0)
    is_air = clearest >= np.percentile(clearest, 90)
    beams = mean, first + time * (second - first), second + time * (first - second)
    steady, *errors = (np.median((views - beam)[:, is_air].std(0)) for beam in beams)
    is_later = (np.arange(len(flats)) >= split) == (errors[0] < errors[1])
    is_after: Array = is_later & (min(errors) < 0.7 * steady)
    return is_after


def white_level(rows: Sequence[Row]) -> float:
    """Roughly the counts in the open beam, from stored rows."""
    counts = np.nan_to_num([row.values - _dark(row, True) for row in rows], posinf=0, neginf=0)
    level = float(np.percentile(np.median(counts, 1), 98))
    if not level > 0:
        raise LpdError("--flux air needs counts, but these frames are dark. Check --input.")
    return level


def _dark(row: Row, repairs: bool) -> Array:
    return np.zeros(1, np.float32) if row.darks is None else _typical(row.darks, repairs)


def _typical(frames: Array, repairs: bool) -> Array:
    """The mean; the median where a bright spot or blank frame spoils it."""
    mean: Array = frames.mean(0, np.float32)
    if len(frames) < 3 or not repairs:
        return mean
    low, median, high = np.sort(frames, 0)[[0, len(frames) // 2, -1]].astype(np.float32)
    usual = 4 * np.median(high - low) + 0.02 * median
    is_spoilt = np.maximum(high - median, median - low) > usual
    return np.where(is_spoilt | (low < 0.2 * median) & (median > 1000), median, mean)
