"""Choosing a classical method's one setting."""

import copy
import math
from collections.abc import Callable

import torch
from torch import Tensor

from lpd.methods.base import Tuned, require_fit
from lpd.methods.left_out import FEWEST_VIEWS, Predictor, split_views
from lpd.physics.extent import covering
from lpd.physics.forward_models import Linear
from lpd.physics.geometry import Geometry

_MOST_TRIALS = 30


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
            while len(tried) < _MOST_TRIALS:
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


@torch.no_grad()
def best_for_left_out_views(method: Tuned, sinogram: Tensor, geometry: Geometry) -> float:
    """The value with which five views in six best predict the others."""
    if len(geometry.angles) < FEWEST_VIEWS or not sinogram.any():
        return method.first_guess
    require_fit(method, Linear(geometry))
    geometry = covering(sinogram.cpu().numpy(), geometry)
    kept, left_out = split_views(geometry)
    op, predictor = Linear(geometry.views(kept)), Predictor(geometry.views(left_out))
    g = (sinogram[..., kept, :] * op.scale)[None, None]
    trial = copy.deepcopy(method)

    def quality(value: float) -> float:
        trial.arguments[trial.setting] = value
        return float(predictor.decibels(trial(op, g), sinogram[..., left_out, :]))

    return maximise(quality, method)
