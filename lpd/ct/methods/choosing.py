"""A classical method's setting for a measured scan, whose own views are its validation data."""

import copy
import math
from collections.abc import Callable, Iterator
from itertools import islice

import torch
from torch import Tensor

from lpd.core.compatibility import require_fit
from lpd.core.method import Counted, Tuned
from lpd.ct.extent import covering
from lpd.ct.forward_models import Linear
from lpd.ct.geometry import Geometry
from lpd.ct.methods.left_out import MIN_VIEWS, Predictor, split_views
from lpd.ct.methods.tv_weight import choose_weight
from lpd.methods.tuning import Quality, climb, peak
from lpd.methods.tv import TV


@torch.no_grad()
def choose_setting(method: Tuned, sinogram: Tensor, geometry: Geometry) -> float:
    """The value with which five views in six best predict the others."""
    if isinstance(method, TV):
        return choose_weight(sinogram, geometry)
    if len(geometry.angles) < MIN_VIEWS or not sinogram.any():
        return method.first_guess
    require_fit(method, Linear(geometry))
    geometry = covering(sinogram.cpu().numpy(), geometry)
    kept, left_out = split_views(geometry)
    op, predictor = Linear(geometry.views(kept)), Predictor(geometry.views(left_out))
    g = (sinogram[..., kept, :] * op.scale)[None, None]
    trial = copy.deepcopy(method)

    def score(image: Tensor) -> float:
        return float(predictor.decibels(image, sinogram[..., left_out, :]))

    def quality(value: float) -> float:
        trial.arguments[trial.setting] = value
        return score(trial(op, g))

    iterates = method.iterates(op, g) if isinstance(method, Counted) else None
    if iterates:
        # One run serves all counts, so small steps cost nothing, and stop soon after the peak.
        first = math.ceil(method.first_guess / 16)
        tried = climb(_by_count(iterates, score), [first, 2 * first], [1.3], method.largest, True)
    else:
        tried = climb(quality, [method.first_guess], [2], method.largest, method.is_count)
    return round(peak(tried)) if method.is_count else float(f"{peak(tried):.3g}")


def _by_count(iterates: Iterator[Tensor], score: Callable[[Tensor], float]) -> Quality:
    """A count that the run has passed scores worst."""
    done = 0

    def quality(count: float) -> float:
        nonlocal done
        if count <= done:
            return -math.inf
        image, done = next(islice(iterates, int(count) - done - 1, None)), int(count)
        return score(image)

    return quality
