"""Weights for rays that measure the same line, so that each line counts once."""

import math

import numpy as np

from lpd.common.array_type import Array
from lpd.ct.geometry import Geometry


def ray_weights(geometry: Geometry, has_tails: bool) -> Array:
    """The angle that each ray stands for, shared among the rays that measure the same line."""
    direct, opposite = _cell_presence(geometry) if has_tails else (np.ones(1), np.ones(1))
    is_halved = is_whole_turn(geometry) and np.any(direct != opposite)
    if not (geometry.is_divergent or is_halved):
        return view_shares(geometry.angles, np.pi)[0][:, None]
    shares, start, arc = view_shares(geometry.angles, 2 * np.pi)
    fan_angle = geometry.fan_angles()

    def presence(angle: Array) -> Array:
        """One inside the scanned arc, falling smoothly to zero at its ends (Noo et al. 2002)."""
        position = (angle - start) % (2 * np.pi)
        return _rising(np.minimum(position, arc - position) / math.radians(15))

    if arc < 2 * np.pi:
        direct = direct * presence(geometry.angles[:, None])
        opposite = opposite * presence(geometry.angles[:, None] + np.pi - 2 * fan_angle)
    weights: Array = (
        shares[:, None] * np.cos(fan_angle) * (direct + 1e-12) / (direct + 1e-12 + opposite)
    )
    return weights


def displaced_weights(geometry: Geometry) -> Array:
    """Per cell, in a whole turn: two where the opposite view misses the line, else about one."""
    direct, opposite = _cell_presence(geometry)
    return 2 * direct / (direct + opposite) if is_whole_turn(geometry) else np.ones_like(direct)


def is_displaced(geometry: Geometry) -> bool:
    """Whether the axis is so far to one side that the field of view needs a whole turn."""
    return abs(geometry.detector_offset) > geometry.detector_count * geometry.detector_spacing / 8


def is_whole_turn(geometry: Geometry) -> bool:
    return view_shares(geometry.angles, 2 * np.pi)[2] == 2 * np.pi and len(geometry.angles) > 2


def _cell_presence(geometry: Geometry) -> tuple[Array, Array]:
    """Weights of each cell and its mirror image, which fall to zero at the nearer end."""
    positions = geometry.detector_positions()
    spacing = geometry.detector_spacing
    offset = geometry.detector_offset
    if abs(offset) < spacing:
        return np.ones(len(positions)), np.ones(len(positions))
    overlap = max(len(positions) * spacing / 2 - abs(offset), spacing / 2)
    outward = positions * np.sign(offset)
    fade = min(overlap, 2 * abs(offset))
    return _rising((overlap + outward) / fade), _rising((overlap - outward) / fade)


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
            start = distinct[widest] + after[widest] / 2 + missing
            arc = period - missing
    shares = (after + np.roll(after, 1)) / 2 / repeats
    return shares[owner], start, arc
