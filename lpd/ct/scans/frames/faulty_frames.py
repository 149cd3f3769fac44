"""Darks that saw the beam, flats that saw the sample, and rows that measured nothing."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from lpd.common.array_type import Array
from lpd.common.words import counted, listed
from lpd.ct.scans.frames.flat_field import MARKER
from lpd.ct.scans.layout import Slices
from lpd.ct.scans.source import Source
from lpd.io.reading.limits import reading

_UNLIT = 0.01  # of the usual row's beam
_LIT = 0.02  # of the beam, in a dark
_SHADOW = 0.85  # of the light that other flats have there


def mend(source: Source, sampled: list[int]) -> list[str]:
    """Tells the source what to leave out and what stands in, and returns notes."""
    notes = []
    with reading(source.frames.path):
        views, flats, darks = source.parts
        lit_darks = _lit_darks(darks, flats or views, sampled) if darks else []
        is_before_each_view = flats and flats.shape[1] == views.shape[1]
        shaded = _shaded_flats(flats, views, sampled) if flats and not is_before_each_view else []
        source.left_out = {"darks": lit_darks, "flats": shaded}
        is_blank = _blank_rows(views, flats, darks, source.left_out)
    for frames, kind, what in [(lit_darks, "dark", "beam"), (shaded, "flat", "sample")]:
        if frames:
            notes.append(f"Left out {counted(len(frames), kind)} that saw the {what}.")
    blank, sound = np.flatnonzero(is_blank), np.flatnonzero(~is_blank)
    if len(blank) and len(sound):
        source.stand_ins = {int(row): int(sound[np.abs(sound - row).argmin()]) for row in blank}
        notes.append(
            f"Copied the nearest row into {counted(len(blank), 'row')} with no beam or in a gap of "
            f"the detector: {listed(blank.tolist(), 8)}."
        )
    return notes


def _sampled(frames: Slices, rows: list[int], views: slice = slice(None)) -> Array:
    """`(frames, cells of all those rows)`."""
    parts = [frames.read(range(row, row + 1), views)[0] for row in rows]
    values: Array = np.nan_to_num(np.concatenate(parts, 1).astype(np.float32), posinf=0, neginf=0)
    return values


def _lit_darks(darks: Slices, bright: Slices, rows: list[int]) -> list[int]:
    levels = np.percentile(_sampled(darks, rows), 75, axis=1)
    beam = np.percentile(_sampled(bright, rows, slice(8)), 75) - levels.min()
    is_lit = levels - levels.min() > _LIT * beam
    return np.flatnonzero(is_lit).tolist() if beam > 0 else []


def _shaded_flats(flats: Slices, views: Slices, rows: list[int]) -> list[int]:
    """Those with a shadow that is like a view's. The beam's own profile may change too."""
    width = max(5, flats.shape[2] // 30)
    values = uniform_filter1d(_sampled(flats, rows), width)
    if len(values) < 2:
        return []
    # Each in units of its own brightest part, since the beam may fade.
    shapes = values / np.percentile(values, 95, axis=1, keepdims=True).clip(1e-30)
    clearest = np.percentile(shapes, 75, axis=0, method="higher")
    is_bright = clearest > 0.3
    if not is_bright.any():
        return []
    ratios = shapes[:, is_bright] / clearest[is_bright]
    noise = np.median(np.abs(np.diff(ratios, axis=0)))
    is_shaded = np.percentile(ratios, 2, axis=1) < _SHADOW - 5 * min(noise, 0.1)
    is_shaded &= values.mean(1) > 0.05 * values.mean(1).max()  # A blank one is another fault.
    if is_shaded.all() or not is_shaded.any():
        return []
    some = uniform_filter1d(
        _sampled(views, rows, slice(None, None, views.shape[1] // 8 + 1)), width
    )
    shadows = some[:, is_bright] / clearest[is_bright]
    likeness = np.corrcoef(ratios[is_shaded], shadows)[: is_shaded.sum(), is_shaded.sum() :]
    shaded: list[int] = np.flatnonzero(is_shaded)[likeness.max(1) > 0.6].tolist()
    return shaded


def _blank_rows(
    views: Slices, flats: Slices | None, darks: Slices | None, left_out: dict[str, list[int]]
) -> Array:
    rows = range(views.shape[0])
    if len(rows) < 3 or views.layout[0] != "a":
        return np.zeros(len(rows), bool)

    def brightest(frames: Slices, skipped: list[int]) -> Array:
        kept = np.setdiff1d(np.arange(frames.shape[1]), skipped)
        some = np.unique(kept[[0, len(kept) // 2, -1]]).tolist()
        values: Array = np.max([frames.read(rows, slice(n, n + 1))[:, 0] for n in some], 0)
        return np.nan_to_num(values.astype(np.float32), posinf=MARKER)

    frame = brightest(flats or views, left_out["flats"] if flats else [])
    beam = frame - (brightest(darks, left_out["darks"]) if darks else 0)
    levels = np.median(beam, 1) if flats else np.percentile(beam, 95, axis=1)
    is_marked = np.median(frame, 1) >= MARKER
    if not flats and np.dtype(views.array.dtype).kind == "f" and not np.median(levels) > 100:
        return is_marked  # These may be line integrals, of which air has none.
    usual = np.percentile(levels[~is_marked], 75) if not is_marked.all() else 0
    is_level = np.ptp(frame, axis=1) == 0
    is_noisy = np.median(np.abs(np.diff(frame[~is_level])), 1).min(initial=np.inf) > 0
    is_odd = is_level & is_noisy & (np.abs(levels - usual) > 0.2 * usual) & (is_level.mean() < 0.5)
    blank: Array = is_marked | (usual > 0) & ((levels < _UNLIT * usual) | is_odd)
    return blank
