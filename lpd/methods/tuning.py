"""Choosing a classical method's one setting."""

import math
from collections.abc import Callable

from lpd.core.method import Tuned

_MAX_TRIALS = 30


def maximise(quality: Callable[[float], float], method: Tuned, is_ct: bool = True) -> float:
    """Climbs by factors of 2, then 2^(1/2), then 2^(1/4). It assumes a single peak.

    First guesses are for CT. Another operator's weight may lie decades away, beyond a plateau.
    """
    decades = (0,) if is_ct or method.is_count or method.largest < math.inf else range(-5, 1)
    guesses = (
        float(f"{method.first_guess * 10**n:.3g}") if n else method.first_guess for n in decades
    )
    tried = {guess: quality(guess) for guess in guesses}
    start = best = max(tried, key=tried.__getitem__)
    for factor in method.tuning_factors:
        for direction in (1 / factor, factor):
            while len(tried) < _MAX_TRIALS:
                value = min(float(f"{best * direction:.3g}"), method.largest)
                value = max(round(value), 1) if method.is_count else value
                if any(math.isclose(value, old, rel_tol=0.02) for old in tried):
                    break
                tried[value] = quality(value)
                if not tried[value] > tried[best]:
                    break
                best = value
            if not math.isclose(best, start, rel_tol=0.02):
                break
        start = best
    return best
