"""Counts that stand at the top of what the detector can hold."""

from collections.abc import Sequence

import numpy as np

from lpd.ct.scans.notes import Doubt
from lpd.ct.scans.steps import Row

# Each depth's greatest value; and those of 12 and 14 bits that are shifted up to fill 16.
_CEILINGS = (*(2**bits - 1 for bits in (8, 10, 12, 14, 15, 16, 20, 24)), 65520, 65532, 65534)
_MANY = 0.02  # of the readings; a few hot pixels are no saturation


def doubts(stored: Sequence[Row]) -> list[str]:
    """A note if the detector is saturated, from rows as the files hold them."""
    parts = {"views": [row.values for row in stored]}
    if stored[0].flats is not None:
        parts["flats"] = [row.flats for row in stored if row.flats is not None]
    found = []
    for name, rows in parts.items():
        top = max(float(np.nanmax(values, initial=0)) for values in rows)
        if top in _CEILINGS:
            share = float(np.mean([np.mean(values == top) for values in rows]))
            if share > _MANY:
                found.append(f"{share:.0%} of the {name}' readings are {top:.0f}")
    if not found:
        return []
    return [
        Doubt(
            f"The detector is saturated: {' and '.join(found)}. Thin parts will be lost, and all "
            "values may be too low. No flag restores them: scan again with a shorter exposure."
        )
    ]
