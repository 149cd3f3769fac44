"""A rotation axis that is tilted against the detector's columns."""

import numpy as np

from lpd.scans.steps import Axis, Row


def undo(row: Row, axis: Axis) -> None:
    """Moves the row along itself, by cubic interpolation (Keys 1981)."""
    whole, share = divmod(axis.column_in(row.number) - axis.column, 1)
    count = row.values.shape[1]
    wide = row.values[:, (np.arange(-1, count + 2) + int(whole)).clip(0, count - 1)]
    distance = np.abs(np.arange(-1, 3) - share)
    near = (1.5 * distance - 2.5) * distance**2 + 1
    far = ((-0.5 * distance + 2.5) * distance - 4) * distance + 2
    weights = np.where(distance < 1, near, far).astype(np.float32)
    row.values = np.asarray(sum(w * wide[:, i : i + count] for i, w in enumerate(weights)))
