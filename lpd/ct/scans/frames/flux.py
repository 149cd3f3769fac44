"""A source whose brightness changes from view to view, measured by the air in each."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lpd.common.array_type import Array
from lpd.ct.scans.notes import Doubt
from lpd.ct.scans.steps import Row

_LARGEST_LOGARITHM = 10  # Larger values are no logarithm of any beam.
_BLOCKS = 3  # at each end of a row, of a fiftieth of the detector each


class Air(NamedTuple):
    levels: Array  # the line integral that air reads in each view
    error: float  # of one of them
    contrast: float  # what the object adds
    is_sure: bool  # that it is air

    @property
    def is_changing(self) -> bool:
        """Whether the levels change by more than their noise."""
        return bool(self.levels.std() > self.error * (1.5 + 3 / np.sqrt(len(self.levels))) + 1e-4)

    @property
    def is_off(self) -> bool:
        slack = self.error * (0.5 + 3 / np.sqrt(len(self.levels))) + 1e-4
        return self.is_changing or bool(abs(self.levels.mean()) > slack)

    @property
    def is_bright(self) -> bool:
        """Whether it is near the open beam's level in some view, as no matter would be."""
        return bool(self.levels.min() < 0.2)

    @property
    def is_plainly_changing(self) -> bool:
        low, high = np.percentile(self.levels, [3, 97])
        return self.is_sure and bool(high - low > 0.03 * self.contrast + 8 * self.error + 2e-3)

    def reading(self, photons: float | None) -> str:
        if np.abs(self.levels).max() > _LARGEST_LOGARITHM:
            return f"{self.levels.min():.5g} to {self.levels.max():.5g}"
        low, high = np.exp([-self.levels.max(), -self.levels.min()], dtype=float)
        if photons and photons > 100:
            return f"{low * photons:.0f} to {high * photons:.0f} counts"
        return f"{low:.1%} to {high:.1%} of the open beam"


def describe(air: Air, photons: float | None) -> str:
    note = "The air is steady at the open beam's level, so the views are left as they are"
    if air.is_off:
        note = f"Levelled each view by the flux in its air, which reads {air.reading(photons)}"
    advice = "The object may cover the ends of the rows; if so, pass --flux off."
    return f"{note}." if air.is_sure else Doubt(f"{note}, but that is unsure. {advice}")


def joined(parts: Sequence[Air]) -> Air:
    """One measurement of the air, from those of runs of views that follow each other."""
    levels, errors, contrasts, are_sure = zip(*parts, strict=True)
    return Air(np.concatenate(levels), float(np.mean(errors)), max(contrasts), all(are_sure))


def undo(row: Row, levels: Array) -> None:
    row.values -= levels[:, None]


def measure(sinograms: Sequence[Array]) -> Air:
    """The air's level in each view, from the rows' ends. The object may pass over any cell."""
    values = np.stack(sinograms, 1)
    views, rows, cells = values.shape
    width = max(1, round(cells / 50))
    count = min(_BLOCKS, cells // width)
    sides = np.stack([values[..., : count * width], values[..., : -count * width - 1 : -1]], 2)
    ends = sides.reshape(views, 2 * rows, count, width).mean(3)  # the outermost block first
    levels = np.percentile(ends, 5, axis=(1, 2))
    some = slice(None, None, -(-views // 32))
    above = values[some] - levels[some, None, None]
    matter = above[above >= 0.1 * np.percentile(above, 99.5)]
    contrast = float(np.median(matter)) if matter.size else 0.0

    clearest = np.percentile(ends - levels[:, None, None], 20, axis=0)
    is_open = clearest <= clearest.min() + 0.3 * contrast
    air = ends[:, is_open]
    changes = np.diff(air, axis=0, append=air[:1])
    changes -= np.median(changes, 1, keepdims=True) * (air.shape[1] > 2)
    noise = 1.05 * float(np.median(np.abs(changes)))
    reach = 2.5 * noise + 1e-3 * contrast + 1e-6
    for _ in range(2):
        pattern = _lowest_level(air.T - levels, reach)[0]  # of the beam
        levels, counts = _lowest_level(air - pattern + np.median(pattern), reach)
    errors = air - levels[:, None]
    levels += np.median(errors[np.abs(errors) <= 2 * reach + np.abs(errors).min()])

    # Air is level, and steady. An object that is cut off thickens inwards, or comes and goes.
    rises = np.diff(clearest[is_open[:, 0], :2])
    is_level = not rises.size or np.median(rises) < 0.02 * contrast + 3 * noise / np.sqrt(views)
    is_steady = np.percentile(counts, 5) >= 0.25 * air.shape[1]
    error = 1.2 * noise / np.sqrt(np.median(counts))
    return Air(levels.astype(np.float32), float(error), contrast, bool(is_level and is_steady))


def _lowest_level(values: Array, reach: float) -> tuple[Array, Array]:
    """Per line, the mean and count of its lowest cluster: matter can only add to a reading."""
    level = np.percentile(values, 20, axis=1, method="nearest")
    for _ in range(5):
        is_near = np.abs(values - level[:, None]) <= reach
        level = level + ((values - level[:, None]) * is_near).sum(1) / is_near.sum(1).clip(1)
    return level, is_near.sum(1)
