"""`lpd.tv`, and the choice of TV's weight from a scan's own views."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lpd.common.array_type import Array
from lpd.common.errors import LpdError
from lpd.core.filtering import mirror_filtered
from lpd.core.tensors import as_batch, require_finite, unbatch
from lpd.ct.extent import covering, noise_level
from lpd.ct.forward_models import Linear
from lpd.ct.geometry import Geometry
from lpd.ct.methods.left_out import MIN_VIEWS, Predictor, split_views
from lpd.ct.projectors.choice import cpu_backend
from lpd.methods.tv import TV, Converging, minimise

# The trials of one round share the projector's vectors, so they cost little more than one.
_TRIALS, _RATIO, _ITERATIONS = 6, 2.0, 200
_LARGE_SIDE, _ROUGHLY = 384, 2e-3  # Plain iterations converge too slowly on larger images.
_TIE = 0.2  # dB
_ROWS = 12  # of a volume


def tv(
    sinogram: Any,
    geometry: Geometry,
    weight: float | None = None,
    iterations: int | None = None,
    *,
    positive: bool = False,
) -> Tensor:
    """Minimises |A f - sinogram|^2 + weight * TV(f), for line integrals `(..., *sinogram_shape)`.

    The default weight is the one that best predicts views left out, on the busiest sinogram.
    Without `iterations` it runs until it has converged. TV is 3D for a stack or a cone.
    `positive` allows no value below zero.

    >>> bool(lpd.psnr(lpd.tv(sinogram, geometry, weight=0.01), truth) > 30)
    True
    """
    op = Linear(geometry)
    batch = as_batch(sinogram, op.data_shape, "a sinogram")
    require_finite(batch)
    if len(batch) == 0:
        return unbatch(batch.new_zeros(0, *geometry.image_shape), sinogram)
    if weight is None:
        weight = choose_weight(batch[batch.flatten(1).std(1).argmax()], geometry)
    return unbatch(TV(weight, iterations, positive)(op, batch[:, None] * op.scale)[:, 0], sinogram)


@torch.no_grad()
def choose_weight(sinogram: Tensor, geometry: Geometry) -> float:
    """The weight that best predicts views left out, for one scan of `geometry.sinogram_shape`."""
    rows, geometry = geometry.middle_rows(_ROWS)
    sinogram = sinogram[rows]
    guess = first_guess(sinogram.cpu().numpy(), geometry)
    if len(geometry.angles) < MIN_VIEWS or not sinogram.any():
        return guess
    geometry = covering(sinogram.cpu().numpy(), geometry)
    kept, left_out = split_views(geometry)
    op = Linear(geometry.views(kept), cpu_backend(geometry))
    g = (sinogram[..., kept, :] * op.scale).expand(_TRIALS, 1, *op.data_shape)
    judge = _Judge(geometry.views(left_out), sinogram[..., left_out, :])

    is_large = max(geometry.image_shape[-2:]) >= _LARGE_SIDE

    def solve(weights: Tensor) -> Tensor:
        copies = g[: len(weights)]
        if is_large:
            return Converging(op, copies).solve(weights, _ROUGHLY)
        return minimise(op, copies, weights, _ITERATIONS)

    errors: dict[int, float] = {}
    powers = range(-2, _TRIALS - 2)
    for _ in range(3):
        weights = g.new_tensor([guess * _RATIO**power for power in powers])
        found = judge.errors(solve(weights))
        errors |= dict(zip(powers, found, strict=True))
        best, low, high = judge.best(errors), min(errors), max(errors)
        if best > high - 0.1:
            powers = range(high + 1, high + 4)
        elif best < low + 0.5:
            powers = range(low - 3, low)
        else:
            break
    more_views = math.sqrt(len(geometry.angles) / len(kept))
    return float(f"{guess * _RATIO**best * more_views:.3g}")


class _Judge:
    """Views hardly show an image's finest noise, so prediction favours too small a weight.

    The projector's blur is therefore undone, and a near tie goes to the larger weight.
    """

    def __init__(self, geometry: Geometry, views: Tensor) -> None:
        self.predictor = Predictor(geometry)
        self.wanted = self.predictor.weighted(views)
        self.noise = float(self.predictor.noise_like(views).double().square().mean())

    def errors(self, images: Tensor) -> list[float]:
        """Each image's error in predicting the views, in decibels."""
        missed = mirror_filtered(self.predictor(images), self.predictor.blur**-2) - self.wanted
        errors = missed.double().square().flatten(1).mean(1).clamp(min=1e-300)
        if not errors.isfinite().all():
            raise LpdError("TV's weight cannot be chosen from these data. Give one.")
        return (10 * errors.log10()).tolist()

    def best(self, errors: dict[int, float]) -> float:
        from scipy.interpolate import CubicSpline

        powers = sorted(errors)
        between = np.arange(powers[0], powers[-1] + 0.01, 0.05)
        curve = CubicSpline(powers, [errors[power] for power in powers])(between)
        # Noise flattens the curve, so the more of the error it makes, the nearer a tie must be.
        signal = max(0.0, 1 - self.noise / 10 ** (curve.min() / 10))
        return float(between[curve <= curve.min() + _TIE * signal**2].max())


def first_guess(sinogram: Array, g: Geometry) -> float:
    """A weight from the size of back-projected noise, which the TV term has to balance."""
    noise = max(
        noise_level(sinogram, where_counted=True), 0.005 * float(np.abs(sinogram).mean()), 1e-30
    )
    return float(f"{2.5 * noise * g.pixel_size * math.sqrt(len(g.angles) / g.cell_in_pixels):.3g}")
