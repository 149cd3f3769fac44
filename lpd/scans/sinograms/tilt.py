"""A rotation axis that leans against the detector's columns."""

import numpy as np

from lpd.common.array_type import Array


def shifted(line_integrals: Array, cells: float) -> Array:
    """Moved towards the higher cells, by cubic interpolation (Keys 1981)."""
    whole, share = divmod(-cells, 1)
    count = line_integrals.shape[1]
    wide = line_integrals[:, (np.arange(-1, count + 2) + int(whole)).clip(0, count - 1)]
    distance = np.abs(np.arange(-1, 3) - share)
    near = (1.5 * distance - 2.5) * distance**2 + 1
    far = ((-0.5 * distance + 2.5) * distance - 4) * distance + 2
    weights = np.where(distance < 1, near, far).astype(np.float32)
    return np.asarray(sum(weight * wide[:, i : i + count] for i, weight in enumerate(weights)))
