"""Noise and detectability, from repeated scans of one object. Lengths are mm."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

from lpd.common.array_type import Array
from lpd.common.errors import LpdError

CHANNELS = 4
Spacing = tuple[float, float]  # between rows, and between columns


def noise_power(draws: Array, spacing: Spacing) -> tuple[Array, Array]:
    """The radial frequencies and the power at each, from patches `(draws, rows, columns)`.

    Its integral over the plane of frequencies is the variance of a pixel (ICRU Report 87).
    """
    count, rows, columns = draws.shape
    spectra = np.abs(np.fft.fft2(draws - draws.mean(0))) ** 2
    power = spectra.sum(0) / (count - 1) * np.prod(spacing) / (rows * columns)
    down, across = np.fft.fftfreq(rows, spacing[0]), np.fft.fftfreq(columns, spacing[1])
    return np.hypot(down[:, None], across).ravel(), power.ravel()


def radial_means(frequencies: Array, power: Array, step: float, top: float) -> tuple[Array, Array]:
    """Means in rings `step` wide, up to `top`."""
    rings = np.rint(frequencies / step).astype(int)
    kept = np.unique(rings[frequencies <= top])
    kept = kept[kept * step <= top * (1 + 1e-6)]
    return kept * step, np.array([power[rings == ring].mean() for ring in kept])


def radii(side: int, spacing: Spacing) -> Array:
    """Each pixel's distance from the middle of a patch."""
    steps = np.arange(side) - (side - 1) / 2
    distances: Array = np.hypot(steps[:, None] * spacing[0], steps * spacing[1])
    return distances


def disc(side: int, spacing: Spacing, diameter: float) -> Array:
    """The share of each pixel of a patch that a disc in its middle covers."""
    inside = radii(8 * side, (spacing[0] / 8, spacing[1] / 8)) < diameter / 2
    cover: Array = inside.reshape(side, 8, side, 8).mean((1, 3))
    return cover


def channels(side: int, spacing: Spacing, diameter: float) -> Array:
    """Laguerre-Gauss functions `(CHANNELS, side, side)`, as weights in a sum over pixels."""
    x = 2 * np.pi * (radii(side, spacing) / (1.5 * diameter)) ** 2
    functions = [np.exp(-x / 2) * special.eval_laguerre(order, x) for order in range(CHANNELS)]
    weights: Array = np.stack(functions) * np.prod(spacing)
    return weights


class Detectability(NamedTuple):
    value: float
    low: float
    high: float


def detectability(absent: Array, present: Array) -> Detectability:
    """A Hotelling observer's d', and its 95% interval, from outputs `(objects, draws, channels)`.

    The observer knows each object, so only noise hides the lesion. For Gaussian outputs, the
    statistic has a noncentral F distribution: that gives an exact interval, and a value whose
    square is unbiased (Wunderlich, Noo, Gallas and Heilbrun 2015).
    """
    objects, draws, count = absent.shape
    both = np.stack([absent, present]).astype(float)
    noise = (both - both.mean(2, keepdims=True)).reshape(-1, count)
    freedom = 2 * objects * (draws - 1)
    if freedom < count + 2:
        raise LpdError(f"A lesion's detectability needs more than {objects} x {draws} scans.")
    signal = (both[1] - both[0]).mean((0, 1))
    covariance = noise.T @ noise / freedom
    if np.linalg.matrix_rank(covariance) < count:
        return Detectability(np.nan, np.nan, np.nan)  # There is no noise.
    plain = float(signal @ np.linalg.solve(covariance, signal))
    pairs, rest = objects * draws / 2, freedom - count + 1
    statistic = rest / (count * freedom) * pairs * plain
    unbiased = plain * (rest - 2) / freedom - count / pairs

    def bound(probability: float) -> float:
        def excess(noncentrality: float) -> float:
            return float(stats.ncf.cdf(statistic, count, rest, noncentrality)) - probability

        if excess(1e-9) <= 0:
            return 0.0
        return float(optimize.brentq(excess, 1e-9, 20 * count * statistic + 100) / pairs) ** 0.5

    return Detectability(max(unbiased, 0) ** 0.5, bound(0.975), bound(0.025))
