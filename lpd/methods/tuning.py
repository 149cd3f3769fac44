"""The search for a classical method's one setting."""

import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from lpd.core.method import Tuned

Quality = Callable[[float], float]
_MAX_TRIALS = 30


def climb(
    quality: Quality,
    guesses: Iterable[float],
    factors: Sequence[float] = (2,),
    largest: float = math.inf,
    is_count: bool = False,
    tie: Callable[[float], float] = lambda best: 0.0,
) -> dict[float, float]:
    """The quality of each value tried, from the best guess by each factor in turn.

    It assumes one peak. Upwards it goes on while the quality is within `tie(best quality)` of that.
    """
    tried = {guess: quality(guess) for guess in guesses}

    def best() -> float:
        return max(tried, key=tried.__getitem__)

    for factor in factors:
        start = best()
        for direction in (factor, 1 / factor):
            value = start
            while len(tried) < _MAX_TRIALS:
                value = min(float(f"{value * direction:.3g}"), largest)
                value = max(round(value), 1) if is_count else value
                if any(math.isclose(value, old, rel_tol=0.02) for old in tried):
                    break
                top, tried[value] = tried[best()], quality(value)
                if not tried[value] > top - (tie(top) if direction > 1 else 0):
                    break
            if best() != start:
                break
    return tried


def peak(tried: dict[float, float], tie: float = 0.0) -> float:
    """Between the trials: the largest value whose quality is within `tie` of the best."""
    from scipy.interpolate import CubicSpline

    values = sorted(value for value in tried if math.isfinite(tried[value]))
    if len(values) < 2:
        return max(tried, key=tried.__getitem__)
    between = np.geomspace(values[0], values[-1], 20 * len(values))
    curve = CubicSpline(np.log(values), [tried[value] for value in values])(np.log(between))
    return float(between[curve >= curve.max() - tie].max())


def maximise(quality: Quality, method: Tuned, is_ct: bool = True) -> float:
    """First guesses are for CT. Another operator's weight may lie decades away, past a plateau."""
    decades = (0,) if is_ct or method.is_count or method.largest < math.inf else range(-5, 1)
    guesses = (float(f"{method.first_guess * 10**n:.6g}") for n in decades)
    tried = climb(quality, guesses, method.tuning_factors, method.largest, method.is_count)
    return max(tried, key=tried.__getitem__)
