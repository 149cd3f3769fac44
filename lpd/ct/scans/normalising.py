"""The second stage of a scan: from stored values to line integrals, with repairs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from lpd.common.array_type import Array
from lpd.common.errors import LpdError
from lpd.common.words import counted, listed
from lpd.ct.geometry import Geometry, crosses_slices
from lpd.ct.scans.chain import Chain
from lpd.ct.scans.description import Description
from lpd.ct.scans.frames import faulty_frames, flat_field, flux, saturation
from lpd.ct.scans.sinograms import blocked_views, bright_spots, dead_cells, logarithm, scatter
from lpd.ct.scans.source import Source
from lpd.ct.scans.steps import PerView, Row, UserStep
from lpd.ct.scans.units import ModelDefaults, Units, choose_units, require_transmitted

_SAMPLES = 7
_SAMPLED_VIEWS = 512  # of a scan that travels, and may be of any length
_SHORTEST_PIECE = 64  # views


@dataclass(frozen=True, eq=False)
class Normalised:
    chain: Chain
    rows: range  # those that are asked for
    sees_all_rows: bool
    rays: Geometry  # of the views that have a beam
    shifts: Array
    units: Units
    air: flux.Air
    transmitted: Array | None  # the busiest sample, before any repair


def normalise(
    source: Source, scan: Description, model: ModelDefaults, user_steps: Sequence[UserStep]
) -> Normalised:
    options, frames = scan.options, source.frames
    rows, looked_at, sampled = _rows(source, scan, sum(step.margin for step in user_steps))
    searches = not (options.no_repair or options.as_stated)
    mended = faulty_frames.mend(source, sampled) if searches else []
    stored = _stored_samples(source, sampled, scan.rays.travels)
    as_floats = (row.values.astype(np.float32) for row in stored)
    busiest = max(as_floats, key=lambda values: np.nan_to_num(values, posinf=0).std())
    units = choose_units(frames, busiest, options, model)
    is_white_found = units.kind == "counts" and not (frames.flats or units.photons)
    if is_white_found:
        units = replace(units, photons=flat_field.white_level(stored))

    chain = _flat_fielded(source, scan, sampled, stored, units).saying(*mended)
    samples = chain.sinograms()
    transmitted = None
    if units.is_pre_log:
        require_transmitted(max(samples, key=np.nanmedian))
        transmitted = min(samples, key=np.nanmean)
    repairs = searches and not frames.is_corrected
    if repairs and dead_cells.are_rare_counts(samples):
        repairs = False
        chain = chain.saying(
            "The cells count so little that a dead one or a bright spot cannot be told, so none is "
            "repaired."
        )
    rays, shifts = scan.rays, scan.shifts
    # Line integrals of zero are a blank frame, unless a helix has left its object.
    can_tell = repairs and (units.is_pre_log or not rays.travels)
    blocked = _blocked_views(chain, units) if can_tell else []
    if blocked:
        lit = np.delete(np.arange(len(chain.views)), blocked)
        rays, shifts = rays.views(lit), shifts[lit]
        what = f"{counted(len(blocked), 'view')} with no beam (blocked or blank)"
        chain = chain.saying(f"Left out {what}: {listed(chain.views[blocked].tolist(), 8)}.")
        steps = tuple(s.of_views(lit) if isinstance(s, PerView) else s for s in chain.steps)
        chain = _in_pieces(replace(chain, views=chain.views[lit], steps=steps), rays)

    chain = _as_line_integrals(chain, scan, units, repairs)
    spots = [PerView(bright_spots.remove, angles=rays.angles)] if repairs else []
    repaired = chain.then(*spots)
    air = flux.measure(repaired.sinograms())
    # A plate that is tilted by less than half a turn passes for air that changes.
    may_be_air = units.is_pre_log and np.ptp(rays.angles) > 0.9 * np.pi and air.is_bright
    is_unasked = options.corrects_unasked("flux") and may_be_air and air.is_plainly_changing
    if options.flux == "air" or is_unasked:
        # Every row is levelled alike, whichever slices are wanted.
        spread = _spread(range(source.stack.slices))
        parts = ([row.values for row in repaired.sample(spread, piece)] for piece in chain.pieces)
        air = flux.joined([flux.measure(part) for part in parts])
        if not is_unasked or air.is_plainly_changing:
            # Bright spots are told by the views around them, which should be level.
            chain = _levelled(chain, air, units, is_white_found)
    chain = chain.then(*spots, *user_steps)
    chain = chain.saying(*(step.correction.note or f"Applied {step.name}." for step in user_steps))
    sees_all_rows = len(looked_at) == source.stack.slices
    return Normalised(chain, rows, sees_all_rows, rays, shifts, units, air, transmitted)


def _rows(source: Source, scan: Description, margin: int) -> tuple[range, range, list[int]]:
    """The rows that are asked for, those that estimates may look at, and a few of the latter."""
    options, count = scan.options, source.stack.slices
    rows = range(count)[slice(None) if scan.rays.rays_cross_slices else options.slice_range()]
    if not rows:
        raise LpdError(f"--slices {options.slices} picks none of the {count} slices.")
    looked_at = range(count) if options.needs_whole_frames else rows
    source.unpack(source.around(looked_at, margin))
    return rows, looked_at, _spread(looked_at)


def _spread(rows: range) -> list[int]:
    places = np.linspace(0.04, 0.96, _SAMPLES) * (len(rows) - 1)
    return sorted({rows[round(place)] for place in places})


def _stored_samples(source: Source, rows: list[int], is_long: bool) -> list[Row]:
    count = source.stack.views
    views = range(0, count, math.ceil(count / _SAMPLED_VIEWS) if is_long else 1)
    source.hold(rows, views)
    no_dead = np.zeros(source.stack.cells, bool)
    return [Row(*raw, no_dead) for row in rows for raw in source.read(range(row, row + 1), views)]


def _flat_fielded(
    source: Source, scan: Description, sampled: list[int], stored: list[Row], units: Units
) -> Chain:
    frames = source.frames
    views = np.array(scan.views)
    chain = Chain(source, views, sampled, [slice(None)], slice(None), notes=scan.notes)
    if units.kind == "counts":
        chain = chain.saying(*saturation.doubts(stored))
    elif frames.darks:
        text = f"The file's darks are not used, since its data are taken as {units.kind}."
        chain = chain.saying(text)
    step = partial(flat_field.normalise, units=units, repairs=not scan.options.no_repair)
    flats = frames.flats
    times = flats and flats.views_before
    if times is not None:
        times = np.delete(times, source.left_out.get("flats", []))
    drift = flats and flat_field.find_drift(stored, times, source.stack.views)
    if flats and times is None and flat_field.has_a_flat_a_view(stored, source.stack.views):
        chain = chain.then(PerView(step, own_flats=views), flat_groups=source.stack.views)
        chain = chain.saying("There is a flat for each view, and each is divided by its own.")
    elif drift:
        drifting = PerView(partial(step, groups=drift.groups), shares=drift.shares[views])
        chain = chain.then(drifting, flat_groups=len(drift.groups)).saying(
            f"The beam changed between the {len(drift.groups)} groups of flats, so each view's "
            "flat is interpolated in time."
        )
    else:
        chain = chain.then(step)
    if frames.exposures is not None and units.is_pre_log:
        chain = chain.then(PerView(flat_field.per_exposure, exposures=frames.exposures[views]))
    if len(views) < source.stack.views:
        chain = chain.then(view_range=[int(views[0]), int(views[-1]) + 1])
    return _in_pieces(chain, scan.rays)


def _in_pieces(chain: Chain, rays: Geometry) -> Chain:
    """A scan that travels is cut into turns, and the stages look at one with much to see."""
    if crosses_slices(rays) and rays.travels:
        count = len(chain.views)
        size = max(round(2 * math.pi / rays.orbit.angle_step), _SHORTEST_PIECE)
        ends = np.linspace(0, count, max(count // size, 1) + 1).round().astype(int).tolist()
        chain = replace(chain, pieces=[slice(*pair) for pair in pairwise(ends)])
        some = [chain.pieces[len(chain.pieces) * tenths // 10] for tenths in (5, 3, 7, 1, 9)]
        middle = [chain.sampled[len(chain.sampled) // 2]]
        contrasts = [np.nanstd(chain.sample(middle, piece)[0].values) for piece in some]
        is_busy = np.nan_to_num(contrasts) >= 0.7 * np.nan_to_num(contrasts).max()
        chain = replace(chain, sampled_piece=some[is_busy.argmax()])
    held = chain.views[chain.sampled_piece]
    chain.source.hold(chain.sampled, range(held[0], held[-1] + 1))
    return chain


def _blocked_views(chain: Chain, units: Units) -> list[int]:
    return [
        (piece.start or 0) + view
        for piece in chain.pieces
        for view in blocked_views.find(chain.sinograms(piece), units.is_pre_log)
    ]


def _as_line_integrals(chain: Chain, scan: Description, units: Units, repairs: bool) -> Chain:
    fill = partial(dead_cells.fill, is_pre_log=units.is_pre_log, searches=repairs)
    chain = chain.then(partial(fill, has_fringes=bool(scan.options.paganin)))
    share = scan.options.scatter
    if share:
        step = scatter.remove if units.is_pre_log else scatter.remove_after_logarithm
        chain = chain.then(partial(step, share=share), scatter=share)
        chain = chain.saying(f"Took out a haze of {share:.1%} of the open beam.")
    return chain.then(logarithm.take) if units.is_pre_log else chain


def _levelled(chain: Chain, air: flux.Air, units: Units, is_white_found: bool) -> Chain:
    chain = chain.saying(flux.describe(air, units.photons))
    if not air.is_off:
        return chain
    levels = air.levels if air.is_changing else np.full_like(air.levels, air.levels.mean())
    # What may not be air shows how the beam changes, but not how bright it is.
    levels = levels - (0 if air.is_sure or is_white_found else levels.min())
    return chain.then(PerView(flux.undo, levels=levels), flux="air")
