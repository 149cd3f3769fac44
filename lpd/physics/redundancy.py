"""Weights for rays that measure the same line, so that each line counts once."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lpd.physics.geometry import Geometry

Array = NDArray[Any]


def displaced_weights(geometry: Geometry) -> Array:
    """Per cell, in a whole turn: two where the opposite view misses the line, else about one."""
    positions, spacing = geometry.detector_positions(), geometry.detector_spacing
    offset = geometry.detector_offset
    if abs(offset) < spacing or view_shares(geometry.angles, 2 * np.pi)[2] < 2 * np.pi:
        return np.ones(len(positions))
    overlap = max(len(positions) * spacing / 2 - abs(offset), spacing / 2)
    outward = positions * np.sign(offset)
    fade = min(overlap, 2 * abs(offset))
    own, opposite = (_rising((overlap + side * outward) / fade) for side in (1, -1))
    weights: Array = 2 * own / (own + opposite)
    return weights


def _rising(depth: Array) -> Array:
    smooth: Array = np.sin(np.clip(depth, 0, 1) * np.pi / 2) ** 2
    return smooth


def view_shares(angles: Array, period: float) -> tuple[Array, float, float]:
    """Half the gap to each neighbouring view; and the start and length of the scanned arc."""
    folded = np.round(angles % period, 6) % round(period, 6)
    distinct, owner, repeats = np.unique(folded, return_inverse=True, return_counts=True)
    after = np.diff(distinct, append=distinct[0] + period)
    start, arc = 0.0, period
    if len(after) > 2:
        widest, runner_up = np.argsort(after)[:-3:-1]
        if after[widest] > max(3 * after[runner_up], math.radians(5)):
            missing = after[widest] - after[runner_up]
            after[widest] = after[runner_up]
            start, arc = distinct[widest] + after[widest] / 2 + missing, period - missing
    shares = (after + np.roll(after, 1)) / 2 / repeats
    return shares[owner], start, arc
