"""What a few slices tell of a whole scan that the user should know."""

from collections.abc import Iterator

import numpy as np

from lpd.common.array_type import Array
from lpd.physics.fbp.weights import is_whole_turn, view_shares
from lpd.scans.calibration import shifts
from lpd.scans.frames import paganin
from lpd.scans.notes import Doubt
from lpd.scans.preprocessing import Preprocessing
from lpd.scans.sinograms import hardening, metal, stripes
from lpd.scans.steps import Row

WIDE_CONE = np.radians(2)  # from the mid-plane


def remarks(plan: Preprocessing, samples: list[Row], is_cut_off: bool) -> list[str]:
    """`samples` come busiest first."""
    return [*_flaws(plan, samples, is_cut_off), *_limits(plan, is_cut_off)]


def _flaws(plan: Preprocessing, samples: list[Row], is_cut_off: bool) -> Iterator[str]:
    """Those that lpd corrects only when it is asked to."""
    options, rays, air, busiest = plan.options, plan.rays, plan.air, samples[0].values
    if not options.rings and stripes.are_seen(busiest, plan.axis.column_in(samples[0].number)):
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
    is_shaky = options.shifts is None and (
        size := shifts.jitter([row.values for row in samples], rays.angles)
    )
    if is_shaky:
        text = f"The views jump sideways by about {size:.1f} cells, which blurs the image."
        yield Doubt(f"{text} --shifts auto estimates and undoes that.", "--shifts auto")
    if not plan.units.is_pre_log and options.input is None and not plan.source.frames.kind:
        return  # These may be simulated, or no X-rays at all.
    alpha = 0.0
    if options.paganin is None and plan.transmitted is not None:
        alpha = paganin.least_alpha(plan.transmitted, rays.detector_spacing)
    if alpha:
        flags = f"--paganin {alpha:.2g}"
        text = "Edges have fringes brighter than air, as from phase contrast. For one material,"
        yield Doubt(f"{text} start from {flags}", flags)
    has_metal = options.metal is not None
    if not has_metal and metal.is_plain(busiest, rays):
        has_metal = True
        text = "A small, very dense part blocks some rays, as metal does, and will leave streaks."
        yield Doubt(f"{text} --metal auto distrusts those rays.", "--metal auto")
    if (
        options.hardening is None
        and not has_metal
        and not (is_cut_off or is_shaky or alpha or _lacks_rays(plan))
    ):
        found = hardening.estimate(plan.plane_sinograms(samples, 1), rays)
        if found.is_plain:
            yield Doubt(
                "Even regions darken towards the object's middle (cupping), as from beam "
                f"hardening. For one material, --hardening auto undoes that; C is near "
                f"{found.coefficient:.2g}. Scatter does the same, and --scatter takes out a haze.",
                "--hardening auto",
            )


def _limits(plan: Preprocessing, is_cut_off: bool) -> Iterator[str]:
    rays, rows = plan.rays, plan.source.stack.slices
    is_displaced = abs(rays.detector_offset) > rays.detector_count * rays.detector_spacing / 8
    if is_displaced and is_whole_turn(rays):
        yield "The axis is far to one side (half acquisition), so opposite views are joined."
    if lack := _lacks_rays(plan):
        yield lack
    if is_cut_off:
        yield Doubt(
            "The views do not end in air: the object is wider than the detector, or the open beam "
            "is off. They are continued past their ends, and values may be off by a smooth amount."
        )
    angle = rays.fan_angles(np.array((rows - 1) / 2 * plan.row_spacing))
    if angle >= WIDE_CONE and not plan.is_cone:
        yield Doubt(
            f"If these {rows} slices are one detector's rows, they form a cone of "
            f"{2 * np.degrees(angle):.1f} degrees, and fans distort the outer ones. "
            "Pass --beam cone.",
            "--beam cone",
        )


def _lacks_rays(plan: Preprocessing) -> Doubt | None:
    angles: Array = plan.rays.angles
    effect = "Edges along the missing rays are blurred or guessed."
    if (arc := np.degrees(view_shares(angles, np.pi)[2])) < 160:
        return Doubt(f"The views cover {arc:.0f} of 180 degrees. {effect}")
    arc, fan = np.degrees([view_shares(angles, 2 * np.pi)[2], np.ptp(plan.rays.fan_angles())])
    if plan.rays.is_divergent and arc < 180 + fan - min(fan / 4, 1):
        needed = f"half a turn plus its fan angle, {180 + fan:.0f}"
        return Doubt(f"The views cover {arc:.0f} degrees, but this beam needs {needed}. {effect}")
    return None
