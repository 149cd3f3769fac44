"""The third stage of a scan: how the detector stood, and the corrections that need to know."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from lpd.common.array_type import Array
from lpd.ct.geometry import Geometry, crosses_slices
from lpd.ct.scans.calibration.binned import binned
from lpd.ct.scans.calibration.placement import Known, Placement
from lpd.ct.scans.chain import Chain
from lpd.ct.scans.description import Description
from lpd.ct.scans.frames import paganin
from lpd.ct.scans.normalising import Normalised
from lpd.ct.scans.notes import Objection
from lpd.ct.scans.sinograms import hardening, metal, stripes
from lpd.ct.scans.stated import given_values
from lpd.ct.scans.steps import Axis, Row, RowsStep

_SMALL = 2**27  # values of a scan whose roll is sought in all rows, though few may be wanted


@dataclass(frozen=True, eq=False)
class Calibrated:
    chain: Chain  # with all its steps
    rays: Geometry
    axis: Axis
    samples: list[Row]  # as they were normalised, with the busiest first


def calibrate(
    scan: Description, normalised: Normalised, kept_axis: tuple[float, float] | None
) -> Calibrated:
    """`kept_axis`, a column and a tilt, stands in for an estimate when a store goes on."""
    chain, options, rays = normalised.chain, scan.options, normalised.rays
    samples = sorted(chain.sample(), key=lambda row: -row.values.std())
    known = _known(scan, normalised)
    placement = Placement(chain, scan, known)
    is_estimated = known.axis in ("unknown", "likely") and options.roll is None
    if kept_axis and is_estimated and placement.is_circle:
        placement.keep(*kept_axis)
    rays = placement.rays
    chain = chain.then(**placement.record()).saying(*placement.notes)
    if options.rings:
        chain = chain.then(partial(stripes.remove, axis=placement.axis)).saying(stripes.REMOVED)
    alpha = options.paganin
    if alpha:
        spacings = scan.row_spacing, rays.detector_spacing
        chain = chain.then(*paganin.steps(alpha, spacings, rays.detector_count), paganin=alpha)
        chain = chain.saying(f"Retrieved the phase by Paganin's filter, with alpha {alpha:g}.")
    chain = chain.then(*placement.steps())
    margin = sum(step.margin for step in chain.steps if isinstance(step, RowsStep))
    chain.source.unpack(chain.source.around(normalised.rows, margin))
    shown = _disagreement(chain, scan, normalised, rays, samples)
    has_metal = options.metal not in (None, "off")
    if shown.loses_dense_rays and options.corrects_unasked("metal"):
        has_metal = metal.is_plain(samples[0].values, rays.plane)
    if has_metal:
        chain = _without_metal(chain, scan, rays, samples)
    # Last of all, since its estimate needs a sharp image.
    is_unasked = not has_metal and options.metal is None and options.corrects_unasked("hardening")
    coefficient = shown.coefficient if is_unasked and shown.is_hardening else 0
    chain = _linearised(chain, scan, rays, samples, coefficient)
    return Calibrated(chain, rays, placement.axis, samples)


def _disagreement(
    chain: Chain, scan: Description, normalised: Normalised, rays: Geometry, samples: list[Row]
) -> hardening.Disagreement:
    """What the views' sums say, where that may lead to a correction."""
    options, frames = scan.options, chain.source.frames
    is_x_rays = normalised.units.is_pre_log or options.input is not None or frames.kind
    is_wanted = options.corrects_unasked("metal") or options.corrects_unasked("hardening")
    has_objection = any(isinstance(note, Objection) for note in chain.notes)
    if not (is_x_rays and is_wanted) or scan.is_off_the_circle or has_objection or options.paganin:
        return hardening.Disagreement()
    return hardening.by_sums(plane_sinograms(chain, rays, samples, 3), rays.plane)


def plane_sinograms(chain: Chain, rays: Geometry, samples: list[Row], most: int) -> list[Array]:
    """Sinograms that make a slice each: the busiest, or those nearest a cone's mid-plane."""
    rows = [row.number for row in samples[:most]]
    if crosses_slices(rays):
        apart = (rays.detector_count // 50 + 1) * (np.arange(most) - most // 2)
        numbers = np.rint(rays.level_row() + apart).clip(0, rays.detector_rows - 1)
        rows = np.unique(numbers.astype(int)).tolist()
    return [row.values for row in chain.sample(rows)]


def _known(scan: Description, normalised: Normalised) -> Known:
    stack, rays = normalised.chain.source.stack, normalised.rays
    axis = _what_is_known_of_the_axis(scan, normalised)
    is_small = math.prod(stack.data.shape) <= _SMALL
    is_wanted = axis in ("unknown", "likely") or rays.rays_cross_slices
    is_wanted |= scan.options.roll is not None or stack.layout[0] == "a"
    has_frames = is_small or (is_wanted and normalised.sees_all_rows)
    return Known(rays, normalised.shifts, axis, has_frames)


def _what_is_known_of_the_axis(scan: Description, normalised: Normalised) -> str:
    source, units = normalised.chain.source, normalised.units
    frames, layout = source.frames, source.stack.layout
    if scan.options.axis is not None:
        return "unknown" if scan.options.axis == "auto" else "given"
    if scan.options.as_stated:
        return "given"
    trusted = given_values(scan.options) if frames.axis_is_unknown else scan.stated
    if {"detector_offset", "vectors"} & trusted.keys():
        return "given"
    if frames.axis_is_unknown:
        return "likely" if "detector_offset" in frames.geometry else "unknown"
    is_raw = "s" in layout and (units.kind == "counts" or (layout[0] == "a" and units.is_pre_log))
    return "likely" if is_raw and "detector_offset" not in scan.values else "assumed"


def _without_metal(chain: Chain, scan: Description, rays: Geometry, samples: list[Row]) -> Chain:
    given = scan.options.number("metal")
    level = metal.Level(given or 0.0, is_auto=False)
    if given is None:
        level = metal.usual_level(plane_sinograms(chain, rays, samples, 3), rays.plane)
    chain = chain.then(metal=float(f"{min(level.value, 1e30):.4g}")).saying(
        f"What attenuates over {level.value:.3g} per mm is taken for metal; --metal sets that, "
        "or off."
    )
    if not rays.rays_cross_slices:
        return chain.then(partial(metal.remove_in_slice, rays=rays, level=level))
    frames = binned(
        lambda rows: (row.values for row in chain.rows(rows)), rays.sinogram_shape, metal.CONE_SIDE
    )
    return chain.then(metal.ConeMetal(frames, rays, level))


def _linearised(
    chain: Chain, scan: Description, rays: Geometry, samples: list[Row], shown: float
) -> Chain:
    """Without beam hardening. `shown` is the coefficient to take unasked, if any."""
    coefficient = scan.options.number("hardening")
    if shown:
        coefficient = shown
        chain = chain.saying(
            f"The views disagree on the object's mass, as from beam hardening. Undid that by p + "
            f"{shown:g} p^2; --hardening sets it, or off."
        )
    elif scan.options.hardening == "auto":
        found = hardening.estimate(plane_sinograms(chain, rays, samples, 3), rays.plane)
        chain = chain.saying(hardening.describe(found))
        coefficient = found.coefficient if found.is_seen else 0
    elif coefficient:
        chain = chain.saying(f"Undid beam hardening by p + {coefficient:g} p^2.")
    if not coefficient:
        return chain
    return chain.then(partial(hardening.undo, coefficient=coefficient), hardening=coefficient)
