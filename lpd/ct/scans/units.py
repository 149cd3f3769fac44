"""What a file's numbers mean."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lpd.common.array_type import Array
from lpd.common.errors import LpdError
from lpd.ct.scans.options import ScanOptions
from lpd.ct.scans.readers.frames import Frames

_MIN_COUNTS = 100
_MAX_ATTENUATION = 15  # No detector measures a larger line integral.


@dataclass(frozen=True)
class ModelDefaults:
    """What to assume where neither the user nor the file says; a trained model has its own."""

    geometry: Any = None
    is_pre_log: bool = False
    photons: float | None = None
    mu: float = 1.0


@dataclass(frozen=True)
class Units:
    kind: str  # as --input
    photons: float | None  # counts in the open beam, where the flats do not tell
    mu: float  # attenuation per mm at image value 1

    @property
    def is_pre_log(self) -> bool:
        return self.kind != "line-integrals"


def choose_units(frames: Frames, data: Array, options: ScanOptions, model: ModelDefaults) -> Units:
    is_counted = options.photons is not None or options.darks is not None
    is_counted |= bool(options.flux) and bool(np.nanmedian(data) > _MAX_ATTENUATION)
    kind = options.input or frames.kind or ("counts" if is_counted else None)
    kind = kind or _tell_kind(np.nan_to_num(data, posinf=0, neginf=0), model.is_pre_log)
    if (frames.flats or options.darks) and kind != "counts":
        raise LpdError(
            f"{frames.path} has flat or dark fields, so it holds counts. Leave out --input."
        )
    photons = options.photons or (None if frames.flats else frames.white_level)
    if kind == "counts" and not (frames.flats or photons or options.flux):
        raise LpdError(
            "Counts need --flats, or --photons N: the count in a cell of the open beam. Where "
            "every view shows some air, --flux air finds that count."
        )
    usual_mu = 1.0 if kind == "line-integrals" else model.mu
    photons = photons or (None if kind == "counts" else model.photons)
    return Units(kind, photons, options.mu or usual_mu)


def require_transmitted(values: Array) -> None:
    typical = float(np.nanmedian(values))
    is_lit = typical > 0 or np.nanpercentile(values, 90) > 0.1
    if not (is_lit and typical < 3):
        raise LpdError(
            f"The median transmitted fraction is {typical:.3g}, not between 0 and 1. "
            "Check --input, --photons and the flats."
        )


def _tell_kind(sinogram: Array, expects_pre_log: bool) -> str:
    """Air, at the detector's ends, gives the smallest line integrals but the most counts."""
    ends = max(1, sinogram.shape[1] // 20)
    rim = min(np.abs(sinogram[:, :ends]).mean(), np.abs(sinogram[:, -ends:]).mean())
    is_signed = sinogram.min() < -0.05 * np.abs(sinogram).max()
    looks_post_log = is_signed or rim <= 0.5 * np.abs(sinogram).mean()
    if looks_post_log and not expects_pre_log and not _looks_shaded(sinogram):
        _require_air_near_zero(sinogram, ends)
        return "line-integrals"
    if expects_pre_log and not looks_post_log and rim < 2:
        return "transmitted"
    raise LpdError(
        f"Values from {sinogram.min():.3g} to {sinogram.max():.3g} could be counts or line "
        "integrals. Say which: --flats FILE, --input counts --photons N, --input counts "
        "--flux air, --input transmitted or --input line-integrals."
    )


def _looks_shaded(sinogram: Array) -> bool:
    """Whether these may be counts whose dark end is the shade of a slit, and not air.

    Then steady cells of the open beam lie on both sides of a darker object.
    """
    profile = np.median(sinogram, 0)
    top = float(np.percentile(sinogram, 99))
    if top < _MIN_COUNTS or sinogram.min() < -0.05 * top:
        return False
    is_steady = sinogram.std(0) < 0.03 * top + 2 * top**0.5
    lit = np.where(is_steady & (profile > 0.85 * top), profile, 0)
    on_both_sides = np.minimum(np.maximum.accumulate(lit), np.maximum.accumulate(lit[::-1])[::-1])
    return bool((on_both_sides - profile.clip(0)).max() > 0.05 * top)


def _require_air_near_zero(sinogram: Array, ends: int) -> None:
    """Signed counts, as an electron microscope stores them, may have vacuum far below zero."""
    levels = float(np.median(sinogram[:, :ends])), float(np.median(sinogram[:, -ends:]))
    if max(levels) < -0.1 * np.ptp(np.percentile(sinogram, [0.1, 99.9])):
        raise LpdError(
            f"The views end at about {max(levels):.4g}, where air should read zero. If that is "
            "vacuum and matter adds to it, pass --input line-integrals --flux air. For counts that "
            "are stored with an offset, give it with --darks. To take the values as they are, pass "
            "--input line-integrals."
        )
