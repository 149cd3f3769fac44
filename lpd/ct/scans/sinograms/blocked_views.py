"""Views without a beam: a closed shutter, a load frame's pillar, or a dropped frame."""

import numpy as np

from lpd.common.array_type import Array


def find(sinograms: list[Array], is_pre_log: bool) -> list[int]:
    """The views that most of these rows agree on."""
    flags = [_flags(values, is_pre_log) for values in sinograms if values.any()]
    return np.flatnonzero(np.mean(flags, 0) > 0.5).tolist() if flags else []


def _flags(values: Array, is_pre_log: bool) -> Array:
    """One flag per view, for transmitted fractions or line integrals."""
    values = np.nan_to_num(values, nan=0.0, posinf=1e30, neginf=0.0)
    if is_pre_log:
        brightest = np.percentile(values, 95, axis=1)
        is_blocked = brightest < 0.1 * np.percentile(brightest, 75)
        # A pillar's edge enters from one side, where the other views show the beam.
        is_shaded = values < 0.02 * np.median(values, 0)
        at_an_end = is_shaded[:, :3].all(1) | is_shaded[:, -3:].all(1)
        is_blocked |= at_an_end & (is_shaded.mean(1) > 0.1)
    else:
        low, high = np.percentile(values, [5, 95], axis=1)
        is_blocked = (low > 1.5 * np.median(np.abs(high))) & (low > 0)
        is_blocked |= ~values.any(1) & (np.median(high) > 0)
    found: Array = is_blocked & (is_blocked.mean() < 0.5)
    return found
