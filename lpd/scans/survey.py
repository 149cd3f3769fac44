"""What a few slices tell of a whole scan that the user should know."""

from collections.abc import Iterator

import numpy as np

from lpd.common.array_type import Array
from lpd.physics.fbp.helical import seen_arc
from lpd.physics.fbp.weights import is_displaced, is_whole_turn, view_shares
from lpd.physics.geometry import Geometry, VolumeBeam, crosses_slices
from lpd.scans.calibrating import Calibrated, plane_sinograms
from lpd.scans.calibration import shifts
from lpd.scans.description import Description
from lpd.scans.frames import paganin
from lpd.scans.normalising import Normalised
from lpd.scans.notes import Doubt
from lpd.scans.sinograms import hardening, metal, stripes

WIDE_CONE = np.radians(2)  # from the mid-plane
_STEEP = 1.55  # a pitch
_CHANGED = 4  # times the squared difference between neighbouring views


def remarks(
    scan: Description, normalised: Normalised, calibrated: Calibrated, is_cut_off: bool
) -> list[str]:
    flaws = _flaws(scan, normalised, calibrated, is_cut_off)
    return [*flaws, *_changes_between_turns(calibrated), *_limits(scan, calibrated, is_cut_off)]


def _flaws(
    scan: Description, normalised: Normalised, calibrated: Calibrated, is_cut_off: bool
) -> Iterator[str]:
    """Notes on the flaws that lpd corrects only when it is asked to."""
    options, air, samples = scan.options, normalised.air, calibrated.samples
    rays, busiest, frames = calibrated.rays.plane, samples[0].values, calibrated.chain.source.frames
    if not options.rings and stripes.are_seen(
        busiest, calibrated.axis.column_in(samples[0].number)
    ):
        yield Doubt(
            "The sinogram has stripes, which become rings. --rings removes them.", "--rings"
        )
    is_dim = is_cut_off and air.is_sure and air.is_off
    if not options.flux and (air.is_plainly_changing or is_dim):
        cause = "the source drifts" if air.is_plainly_changing else "the open beam's level is off"
        yield Doubt(
            f"The rows' ends read {air.reading(None)}. If they show air, {cause}, and --flux air "
            "levels each view by them.",
            "--flux air",
        )
    is_circle = not scan.is_off_the_circle
    can_shake = is_circle and options.shifts is None
    size = shifts.jitter([row.values for row in samples], rays.angles) if can_shake else 0
    is_shaky = bool(size)
    if is_shaky:
        text = f"The views jump sideways by about {size:.1f} cells, which blurs the image."
        yield Doubt(f"{text} --shifts auto estimates and undoes that.", "--shifts auto")
    if not normalised.units.is_pre_log and options.input is None and not frames.kind:
        return  # These may be simulated, or no X-rays at all.
    alpha = 0.0
    if options.paganin is None and normalised.transmitted is not None:
        alpha = paganin.least_alpha(normalised.transmitted, rays.detector_spacing)
    if alpha:
        flags = f"--paganin {alpha:.2g}"
        text = "Edges have fringes brighter than air, as from phase contrast. For one material,"
        yield Doubt(f"{text} start from {flags}", flags)
    if not is_circle:
        return
    has_metal = options.metal is not None
    if not has_metal and metal.is_plain(busiest, rays):
        has_metal = True
        text = "A small, very dense part blocks some rays, as metal does, and will leave streaks."
        yield Doubt(f"{text} --metal auto distrusts those rays.", "--metal auto")
    if (
        options.hardening is None
        and not has_metal
        and not (is_cut_off or is_shaky or alpha or _lacks_rays(rays))
    ):
        found = hardening.estimate(
            plane_sinograms(calibrated.chain, calibrated.rays, samples, 1), rays
        )
        if found.is_plain:
            yield Doubt(
                "Even regions darken towards the object's middle (cupping), as from beam "
                f"hardening. For one material, --hardening auto undoes that; C is near "
                f"{found.coefficient:.2g}. Scatter does the same, and --scatter takes out a haze.",
                "--hardening auto",
            )


def _changes_between_turns(calibrated: Calibrated) -> Iterator[str]:
    """On a circle, a view is as like that of another turn as it is like the next."""
    rays = calibrated.rays
    angles = rays.angles
    steps = np.abs(np.diff(np.unwrap(rays.angles)))
    if rays.travels or len(angles) < 16 or steps.sum() < 3 * np.pi or np.median(steps) > 0.5:
        return
    turned = np.r_[0, steps.cumsum()]
    early = np.flatnonzero(turned < turned[-1] - 2 * np.pi)
    late = np.interp(turned[early] + 2 * np.pi, turned, np.arange(len(angles))).round().astype(int)
    to_next, to_later = (
        sum(np.square(row.values[other] - row.values[early]).sum() for row in calibrated.samples)
        for other in (early + 1, late)
    )
    if to_later > _CHANGED * to_next:
        yield Doubt(
            "The views differ from one turn to the next, which blurs the result. If the scan is a "
            "helix, give --feed MM. If the object changes, pick one turn with --view-range."
        )


def _limits(scan: Description, calibrated: Calibrated, is_cut_off: bool) -> Iterator[str]:
    rays, rows = calibrated.rays, calibrated.chain.source.stack.slices
    if crosses_slices(rays) and rays.travels:
        yield from _of_a_helix(rays)
    if rays.is_tilted:
        yield (
            "The rays cross the slices at a slope, so flat layers are blurred along the axis. The "
            "iterative methods take a flat object to lie within the volume's slices. On a plate, "
            "--model tv can beat the network."
        )
    if is_displaced(rays) and is_whole_turn(rays):
        yield "The axis is far to one side (half acquisition), so opposite views are joined."
    lack = _lacks_rays(rays)
    if lack:
        yield lack
    if is_cut_off:
        yield Doubt(
            "The views do not end in air: the object is wider than the detector, or the open beam "
            "is off. They are continued past their ends, and values may be off by a smooth amount."
        )
    angle = rays.fan_angles(np.array((rows - 1) / 2 * scan.row_spacing))
    if angle >= WIDE_CONE and not rays.rays_cross_slices:
        yield Doubt(
            f"If these {rows} slices are one detector's rows, they form a cone of "
            f"{2 * np.degrees(angle):.1f} degrees, and fans distort the outer ones. "
            "Pass --beam cone.",
            "--beam cone",
        )


def _of_a_helix(rays: VolumeBeam) -> Iterator[str]:
    travel = np.ptp(rays.orbit.heights)
    turns = np.ptp(rays.angles) / (2 * np.pi)
    pitch = travel / max(turns, 1e-9) / rays.orbit.seen_height
    yield f"The scan moves {travel:.4g} mm in {turns:.3g} turns: a pitch of {pitch:.2g}."
    if turns > 1 and 2 * np.pi / seen_arc(rays) > _STEEP:
        yield Doubt("At that pitch, some rays miss the rim of the slices, which may be streaked.")


def _lacks_rays(rays: Geometry) -> Doubt | None:
    angles: Array = rays.angles
    effect = "Edges along the missing rays are blurred or guessed."
    arc = np.degrees(view_shares(angles, np.pi)[2])
    if arc < 160:
        return Doubt(f"The views cover {arc:.0f} of 180 degrees. {effect}")
    arc, fan = np.degrees([view_shares(angles, 2 * np.pi)[2], np.ptp(rays.fan_angles())])
    if rays.is_divergent and arc < 180 + fan - min(fan / 4, 1):
        needed = f"half a turn plus its fan angle, {180 + fan:.0f}"
        return Doubt(f"The views cover {arc:.0f} degrees, but this beam needs {needed}. {effect}")
    return None
