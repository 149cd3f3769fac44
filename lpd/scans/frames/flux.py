"""A source whose brightness changes from view to view, measured by the air in each."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lpd.common.array_type import Array
from lpd.scans.notes import Doubt
from lpd.scans.steps import Row

_BLOCKS = 3  # at each end of a row, of a fiftieth of the detector each


class Air(NamedTuple):
    levels: Array  # the line integral that air reads in each view
    error: float  # of one of them
    contrast: float  # what the object adds
    is_sure: bool  # that it is air

    @property
    def is_off(self) -> bool:
        """By more than the noise in the levels."""
        noise = self.error * (1.5 + 3 / np.sqrt(len(self.levels)))
        is_shifted = (
            abs(self.levels.mean())
            > 4 * self.error / np.sqrt(len(self.levels)) + 0.3 * self.error + 1e-4
        )
        return bool(is_shifted or self.levels.std() > noise + 1e-4)

    @property
    def is_plainly_off(self) -> bool:
        low, high = np.percentile(self.levels, [3, 97])
        return self.is_sure and bool(high - low > 0.03 * self.contrast + 8 * self.error + 2e-3)

    def range(self) -> str:
        return "{:.1%} to {:.1%}".format(*np.exp([-self.levels.max(), -self.levels.min()]))


def describe(air: Air, photons: float | None) -> str:
    note = "The air is steady at the open beam's level, so the views are left as they are"
    if air.is_off:
        beam = f"{photons:.0f} counts" if photons else "the open beam"
        note = f"Levelled each view by the flux in its air, which reads {air.range()} of {beam}"
    advice = "The object may cover the ends of the rows; if so, leave out --flux."
    return f"{note}." if air.is_sure else Doubt(f"{note}, but that is unsure. {advice}")


def undo(row: Row, levels: Array) -> None:
    row.values -= levels[:, None]


def measure(sinograms: Sequence[Array]) -> Air:
    """From the ends of some rows. The beam may be uneven, and the object may pass over any cell."""
    values = np.stack(sinograms, 1)
    views, rows, cells = values.shape
    width = max(1, round(cells / 50))
    count = min(_BLOCKS, cells // width)
    sides = np.stack([values[..., : count * width], values[..., : -count * width - 1 : -1]], 2)
    ends = sides.reshape(views, 2 * rows, count, width).mean(3)
    levels = np.percentile(ends, 5, axis=(1, 2))
    above = (values[:: -(-views // 32)] - levels[:: -(-views // 32), None, None]).ravel()
    contrast = float(np.median(above[above >= 0.1 * np.percentile(above, 99.5)].tolist() or [0]))
    clearest = np.percentile(ends - levels[:, None, None], 20, axis=0)
    is_open = clearest <= clearest.min() + 0.3 * contrast
    air = ends[:, is_open]
    changes = np.diff(air, axis=0, append=air[:1])
    changes -= np.median(changes, 1, keepdims=True) * (air.shape[1] > 2)
    noise = 1.05 * float(np.median(np.abs(changes)))
    reach = 2.5 * noise + 1e-3 * contrast + 1e-6
    for _ in range(2):
        pattern = _lowest_level(air.T - levels, reach)[0]
        pattern -= np.median(pattern)
        levels, counts = _lowest_level(air - pattern, reach)
    # Air is level, and steady. An object that is cut off thickens inwards, or comes and goes.
    rise = (
        np.median(np.diff(clearest[is_open[:, 0], :2])) if count > 1 and is_open[:, 0].any() else 0
    )
    is_sure = rise < 0.03 * contrast + noise and np.percentile(counts, 5) >= 0.25 * air.shape[1]
    error = 1.2 * noise / np.sqrt(np.median(counts))
    return Air(levels.astype(np.float32), float(error), contrast, bool(is_sure))


def _lowest_level(values: Array, reach: float) -> tuple[Array, Array]:
    """Per line, the mean and count of its lowest cluster: matter can only add to a reading."""
    level = np.percentile(values, 20, axis=1, method="nearest")
    for _ in range(5):
        is_near = np.abs(values - level[:, None]) <= reach
        level = level + ((values - level[:, None]) * is_near).sum(1) / is_near.sum(1).clip(1)
    return level, is_near.sum(1)
