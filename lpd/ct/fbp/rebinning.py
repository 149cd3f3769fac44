"""Sorts the columns of an upright detector into views that are parallel as seen from above.

Each such column is x cos(angle) + y sin(angle) = distance, and keeps the heights of its own rays.
So the source may rise in any way, and its spot may fly.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from lpd.common.array_type import Array
from lpd.ct.geometry import Orbit
from lpd.ct.geometry.orbit import dot, length

_COARSEST_STEP = math.radians(35)


class Rebinned(NamedTuple):
    data: Tensor  # (rows, views, cells), as if each ray were level
    directions: Array  # of each view, as a count of the angle's steps from `first_angle`
    first_angle: float
    angle_step: float
    distances: Array  # of the cells from the axis
    # (4, views, cells). Where a column passes nearest to the axis: its lowest ray's height, and
    # the step to the next ray's; and the slopes of both along the column's path.
    heights: Array


def can_be_rebinned(orbit: Orbit) -> bool:
    is_along_z = abs(orbit.axis[2]) == 1 and orbit.elevation < math.radians(50)
    return bool(is_along_z and orbit.angle_step < _COARSEST_STEP)


def rebinned(data: Tensor, orbit: Orbit) -> Rebinned:
    """The orbit's rows must count upwards, and its cells the way that angles about z do."""
    rows, cells = orbit.detector_shape
    lowest = orbit.cells() - (rows - 1) / 2 * orbit.row_steps[:, None]
    rays = orbit.rays_to(lowest)
    level = length(rays[..., :2])
    way = rays[..., :2] / level[..., None]
    angles = np.unwrap(np.arctan2(-way[..., 0], way[..., 1]))
    angles += (np.unwrap(angles[:, 0]) - angles[:, 0])[:, None]
    distances = way[..., 1] * lowest[..., 0] - way[..., 0] * lowest[..., 1]
    past = dot(way, lowest[..., :2])
    pitch = orbit.row_steps[:, 2:]
    climb = rays[..., 2] / level
    spread = 0 * level if orbit.is_parallel else pitch / level
    heights = np.stack([lowest[..., 2] - climb * past, pitch - spread * past, climb, spread])

    wanted = _even_distances(distances[0], np.abs(distances).max())
    at_cells = np.stack([np.interp(wanted, view, np.arange(cells)) for view in distances])
    at_angles = np.stack([np.interp(wanted, *view) for view in zip(distances, angles, strict=True)])
    first = float(at_angles[0, np.abs(wanted).argmin()])
    step = math.pi / max(round(math.pi / orbit.angle_step), 1)
    parts = []
    for views, turns in _runs(orbit):
        steps = (at_angles[views] + 2 * np.pi * turns[:, None] - first) / step
        directions, places = _places(steps, at_cells[views])
        if len(directions):
            tables = _looked_up(torch.from_numpy(heights[:, views]).float(), places).numpy()
            climb, spread = torch.from_numpy(tables[2:]).to(data)
            slopes = climb + spread * torch.arange(rows).to(data)[:, None, None]
            level_data = _looked_up(data[:, views], places) / slopes.square_().add_(1).sqrt_()
            parts.append((level_data, directions, tables))
    if not parts:
        return Rebinned(
            data.new_zeros(rows, 0, len(wanted)), np.zeros(0), first, step, wanted, heights
        )
    values, numbers, table = zip(*parts, strict=True)
    return Rebinned(
        torch.cat(values, 1), np.concatenate(numbers), first, step, wanted, np.concatenate(table, 1)
    )


def _even_distances(of_a_view: Array, reach: float) -> Array:
    """Evenly spaced distances from the axis, which match the view's own near the axis."""
    nearest = min(int(np.abs(of_a_view).argmin()), len(of_a_view) - 2)
    start = of_a_view[nearest]
    step = of_a_view[nearest + 1] - of_a_view[nearest]
    ends = round((-reach - start) / step), round((reach - start) / step)
    distances: Array = start + step * np.arange(ends[0], ends[1] + 1)
    return distances


def _runs(orbit: Orbit) -> Iterator[tuple[Array, Array]]:
    """Views that follow on from each other, by rising angle; and whole turns to add to each.

    A run that closes a circle goes on round it, so that no direction is lost at its ends.
    """
    rises, steps = np.abs(np.diff(orbit.heights)), np.abs(np.diff(orbit.angles))
    row = orbit.seen_height / orbit.detector_shape[0]
    is_jump = (rises > max(row, 4 * np.median(rises))) | (steps > max(5 * orbit.angle_step, 0.2))
    for run in np.split(np.arange(len(orbit.angles)), np.flatnonzero(is_jump) + 1):
        views = run[np.argsort(orbit.angles[run], kind="stable")]
        angles, heights = orbit.angles[views], orbit.heights[views]
        is_round = abs(np.ptp(angles) - 2 * np.pi) < 2.1 * orbit.angle_step
        if is_round and abs(heights[-1] - heights[0]) < row:
            views = views[angles < angles[0] + 2 * np.pi - orbit.angle_step / 2]
            turns, places = np.divmod(np.arange(-len(views) // 4, len(views) * 5 // 4), len(views))
            yield views[places], turns
        elif len(views) > 1:
            yield views, np.zeros(len(views))


def _places(steps: Array, cells: Array) -> tuple[Array, Array]:
    """The directions that a run has for all cells; and for each, a (cell, view) to look up."""
    directions = np.arange(math.ceil(steps[0].max() - 1e-3), math.floor(steps[-1].min() + 1e-3) + 1)
    numbers = np.arange(len(steps))
    places = np.empty((len(directions), steps.shape[1], 2))
    for column, (of_views, at_cells) in enumerate(zip(steps.T, cells.T, strict=True)):
        places[:, column, 1] = np.interp(directions, np.maximum.accumulate(of_views), numbers)
        places[:, column, 0] = np.interp(places[:, column, 1], numbers, at_cells)
    return directions, places


def _looked_up(values: Tensor, places: Array) -> Tensor:
    """Cubic, since linear interpolation between views blurs all that is far from the axis."""
    grid = torch.from_numpy((2 * places + 1) / values.shape[:0:-1] - 1).to(values)
    return grid_sample(values[None], grid[None], "bicubic", "border", align_corners=False)[0]
