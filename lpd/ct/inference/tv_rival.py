"""A fast, approximate TV baseline for --check."""

import copy
from collections.abc import Callable

from torch import Tensor

from lpd.ct.forward_models import Linear
from lpd.ct.geometry import Geometry
from lpd.ct.methods.tv_weight import first_guess
from lpd.ct.preconditioner import DENSE, Preconditioner
from lpd.ct.projectors.choice import cpu_backend
from lpd.methods.tv import Converging

_DENSE_ITERATIONS, _SPARSE_ITERATIONS = 60, 200  # They leave a score about 0.1 dB from its last.
_ROUGHLY, _MAX_STEPS = 3e-3, 8


def at_weight(data: Tensor, geometry: Geometry, weight: float) -> Tensor:
    weights = data.new_tensor([weight])
    return _solver(data, geometry).solve(weights, most=3 * _iterations(geometry))[0, 0]


def at_its_best(data: Tensor, geometry: Geometry, score: Callable[[Tensor], float]) -> Tensor:
    """The weight is doubled or halved while the score rises. Each trial goes on from the last."""
    first_weight = data.new_tensor([first_guess(data.cpu().numpy(), geometry)])
    first = _solver(data, geometry)
    iterations = _iterations(geometry)
    best = start = first.solve(first_weight, _ROUGHLY, iterations)[0, 0]
    best_score = score(best)
    for factor in (2, 0.5):
        solver = copy.copy(first)
        for step in range(1, _MAX_STEPS + 1):
            image = solver.solve(first_weight * factor**step, _ROUGHLY, iterations // 2)[0, 0]
            trial_score = score(image)
            if not trial_score > best_score:
                break
            best, best_score = image, trial_score
        if best is not start:
            break
    return best


def _solver(data: Tensor, geometry: Geometry) -> Converging:
    op = Linear(geometry, cpu_backend(geometry))
    return Converging(op, (data * op.scale)[None, None])


def _iterations(geometry: Geometry) -> int:
    sparseness = max(DENSE / Preconditioner(geometry).coverage, 1)
    return round(min(_DENSE_ITERATIONS * sparseness, _SPARSE_ITERATIONS))
