"""A classical method's setting for a measured scan, whose own views are its validation data."""

import copy

import torch
from torch import Tensor

from lpd.core.compatibility import require_fit
from lpd.core.method import Tuned
from lpd.ct.extent import covering
from lpd.ct.forward_models import Linear
from lpd.ct.geometry import Geometry
from lpd.ct.methods.left_out import MIN_VIEWS, Predictor, split_views
from lpd.ct.methods.tv_weight import choose_weight
from lpd.methods.tuning import maximise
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

    def quality(value: float) -> float:
        trial.arguments[trial.setting] = value
        return float(predictor.decibels(trial(op, g), sinogram[..., left_out, :]))

    return maximise(quality, method)
