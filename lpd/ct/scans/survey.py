"""What a few slices tell of a whole scan that the user should know."""

from collections.abc import Iterator

import numpy as np

from lpd.common.array_type import Array
from lpd.ct.fbp.helical import seen_arc
from lpd.ct.fbp.weights import is_displaced, is_whole_turn, view_shares
from lpd.ct.geometry import Geometry, VolumeBeam, crosses_slices
from lpd.ct.scans.calibrating import Calibrated, plane_sinograms
from lpd.ct.scans.calibration import shifts
from lpd.ct.scans.description import Description
from lpd.ct.scans.frames import paganin
from lpd.ct.scans.normalising import Normalised
from lpd.ct.scans.notes import Doubt, Objection
from lpd.ct.scans.sinograms import hardening, metal, stripes

_BLURRING = 1.0  # cells
_STEEP = 1.55  # a pitch


def remarks(
    scan: Description, normalised: Normalised, calibrated: Calibrated, is_cut_off: bool
) -> list[str]:
    flaws = _flaws(scan, normalised, calibrated, is_cut_off)
    return [*flaws, *_limits(scan, calibrated, is_cut_off)]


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
    applied = calibrated.chain.applied
    is_off = air.is_plainly_changing or (is_cut_off and air.is_sure and air.is_off)
    if not options.flux and "flux" not in applied and is_off:
        yield Doubt(
            f"The rows' ends read {air.reading(None)}. If they show air, the source drifts or its "
            "level is off, and --flux air levels each view by them.",
            "--flux air",
        )
    is_circle = not scan.is_off_the_circle
    can_shake = is_circle and options.shifts is None and not scan.shifts.any()
    size = shifts.jitter([row.values for row in samples], rays.angles) if can_shake else 0
    is_shaky = bool(size)
    if is_shaky:
        text = f"The views jump sideways by about {size:.1f} cells, which blurs the image."
        kind = Objection if size > _BLURRING else Doubt
        yield kind(f"{text} --shifts auto estimates and undoes that.", "--shifts auto")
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
    has_metal = options.metal is not None or "metal" in applied
    if not has_metal and metal.is_plain(busiest, rays):
        has_metal = True
        text = "A small, very dense part blocks some rays, as metal does, and will leave streaks."
        yield Doubt(f"{text} --metal auto distrusts those rays.", "--metal auto")
    if (
        options.hardening is None
        and "hardening" not in applied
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


def _limits(scan: Description, calibrated: Calibrated, is_cut_off: bool) -> Iterator[str]:
    rays = calibrated.rays
    if crosses_slices(rays) and rays.travels:
        yield from _of_a_helix(rays)
    has_slices = scan.options.thickness or len(scan.values.get("image_shape", ())) == 3
    if rays.is_tilted and is_cut_off and not has_slices:
        yield Objection(
            "The object is a plate that is wider than the view, so the data tell only its density "
            "times its thickness. Give that with --thickness MM."
        )
    if rays.is_tilted:
        yield (
            "The rays cross the slices at a slope, so flat layers are blurred along the axis. The "
            "iterative methods take a flat object to lie within the volume's slices."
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
