"""`lpd.tv`, and the choice of TV's weight from a scan's own rays."""

import copy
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
from lpd.ct.methods.left_out import MIN_VIEWS, Predictor
from lpd.ct.preconditioner import DENSE, Preconditioner
from lpd.methods.tuning import climb, peak
from lpd.methods.tv import TV, Converging

_DENSE_ITERATIONS, _SPARSE_ITERATIONS = 60, 200  # They leave a score about 0.1 dB from its last.
_ROUGHLY = 3e-3
_HANDICAP = 1.5  # of the fit with the projector's blur
_CLOSE_ENOUGH = 0.005  # of the views. Without noise, ever smaller weights would fit ever better.
_TIE = 0.2  # dB
_ROWS = 12  # of a volume
_GAP = 1 / 6  # of each view
_GOLDEN = (3 - math.sqrt(5)) / 2


def tv(
    sinogram: Any,
    geometry: Geometry,
    weight: float | None = None,
    iterations: int | None = None,
    *,
    positive: bool = False,
) -> Tensor:
    """Minimises |A f - sinogram|^2 + weight * TV(f), for line integrals `(..., *sinogram_shape)`.

    The default weight is the one that best predicts rays left out, on the busiest sinogram.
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
    """The weight that best predicts rays left out, for one scan of `geometry.sinogram_shape`."""
    rows, geometry = geometry.middle_rows(_ROWS)
    sinogram = sinogram[rows]
    guess = first_guess(sinogram.cpu().numpy(), geometry)
    if len(geometry.angles) < MIN_VIEWS or not sinogram.any():
        return guess
    geometry = covering(sinogram.cpu().numpy(), geometry)
    order = np.argsort(geometry.angles)
    fitted = _fitted_rays(geometry.angles, geometry.detector_count).to(sinogram)
    # The first image must not see the gaps either, so the next view fills them.
    following = np.r_[order[1:], order[-2]][order.argsort()]
    trials = Trials(torch.lerp(sinogram[..., following, :], sinogram, fitted), geometry, fitted)
    judge = _Judge(geometry, sinogram)
    tried = climb(lambda weight: judge.quality(trials.at(weight)), [guess], tie=judge.tie)
    return float(f"{peak(tried, judge.tie(max(tried.values()))) / math.sqrt(1 - _GAP):.3g}")


def _fitted_rays(angles: Array, cells: int) -> Tensor:
    """`(views, cells)`: all but a gap in each view, which moves on from each angle to the next.

    Whole views would not do: a lattice shows in so few that those left out can miss it.
    """
    places = (np.arange(cells) + 0.5) / cells + _GOLDEN * angles.argsort().argsort()[:, None]
    return torch.from_numpy(places % 1 >= _GAP)


class Trials:
    """Fast, approximate TV of one scan. A weight goes on from the first image or the last."""

    def __init__(self, data: Tensor, geometry: Geometry, fitted: Tensor | None = None) -> None:
        op = Linear(geometry).with_exact_transpose(data.device)
        self.fresh = Converging(op, (data * op.scale)[None, None], fitted=fitted)
        self.solved: dict[float, Converging] = {}
        sparseness = max(DENSE / Preconditioner(geometry).coverage, 1)
        self.iterations = round(min(_DENSE_ITERATIONS * sparseness, _SPARSE_ITERATIONS))

    def at(self, weight: float) -> Tensor:
        nearest = min(self.solved, key=lambda old: abs(math.log(old / weight)), default=0.0)
        solver = copy.copy(self.solved.get(nearest, self.fresh))
        most = self.iterations // 2 if self.solved else self.iterations
        self.solved = dict([*self.solved.items()][:1]) | {weight: solver}
        return solver.solve(solver.g.new_tensor([weight]), _ROUGHLY, most)[0, 0]

    def closely_at(self, weight: float) -> Tensor:
        solver = copy.copy(self.fresh)
        return solver.solve(solver.g.new_tensor([weight]), most=3 * self.iterations)[0, 0]


class _Judge:
    """Views hardly show an image's finest noise, so prediction favours too small a weight.

    The projector's blur is therefore undone, and a near tie goes to the larger weight. But data
    that were simulated on this very grid have that blur too, and then fit far better with it.
    """

    def __init__(self, geometry: Geometry, views: Tensor) -> None:
        self.predictor = Predictor(geometry)
        self.wanted = self.predictor.weighted(views)
        self.gaps = ~_fitted_rays(geometry.angles, self.wanted.shape[-1]).to(views.device)
        self.floor = _CLOSE_ENOUGH**2 * float(self.wanted.double().square().mean())
        self.noise = float(self.predictor.noise_like(views).double().square().mean())

    def quality(self, image: Tensor) -> float:
        """Minus its error in predicting the gaps, in decibels."""
        predicted, blur = self.predictor(image[None, None]), self.predictor.blur
        sharp = mirror_filtered(predicted, blur**-2) - self.wanted
        blurred = predicted - mirror_filtered(self.wanted, 1 / blur)
        errors = [
            float(each[..., self.gaps].double().square().mean())
            for each in (sharp, _HANDICAP * blurred)
        ]
        if not np.isfinite(errors).all():
            raise LpdError("TV's weight cannot be chosen from these data. Give one.")
        return -10 * math.log10(max(min(errors), self.floor, 1e-300))

    def tie(self, best: float) -> float:
        """Noise flattens the curve, so the more of the error it makes, the nearer a tie must be."""
        return _TIE * max(0.0, 1 - self.noise * 10 ** (best / 10)) ** 2


def first_guess(sinogram: Array, g: Geometry) -> float:
    """A weight from the size of back-projected noise, which the TV term has to balance."""
    noise = max(
        noise_level(sinogram, where_counted=True), 0.005 * float(np.abs(sinogram).mean()), 1e-30
    )
    return float(f"{2.5 * noise * g.pixel_size * math.sqrt(len(g.angles) / g.cell_in_pixels):.3g}")
