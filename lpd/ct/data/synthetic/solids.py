"""Random objects in three dimensions, with values near one, on a grid finer than the image.

Sizes are in its pixels, or are shares of the block's radius where they are multiplied by it.
"""

from collections.abc import Callable

import numpy as np
import torch
from scipy.ndimage import gaussian_filter
from torch.nn.functional import grid_sample

from lpd.common.array_type import Array
from lpd.common.draws import log_uniform
from lpd.ct.data.synthetic.canvas import Canvas
from lpd.ct.data.synthetic.objects import drilled_cylinder, random_object
from lpd.ct.data.synthetic.painting import above
from lpd.ct.data.synthetic.sculpting import BOX, CRYSTAL, ELLIPSOID, ROD, Block


def _scattered(block: Block, volume: Array, values: Array, sizes: Array, adds: bool) -> Array:
    """A solid for each value, the large ones first."""
    rng, count = block.rng, len(values)
    oblong = rng.choice([1e-3, 0.25, 0.6], p=[0.25, 0.5, 0.25])
    half_axes = np.sort(sizes)[::-1, None] * np.exp(rng.normal(0, oblong, (count, 3)))
    kinds = rng.choice([ELLIPSOID, BOX, ROD, CRYSTAL], count, p=rng.dirichlet([1, 0.15, 0.15, 0.4]))
    turns = block.turns(count, None if block.chance(0.75) else rng.choice([0, 0.2]))
    centres = block.points(count, float(np.mean(sizes)))
    return block.carve(volume, values, half_axes, centres, turns, kinds, adds)


def _parts(block: Block) -> Array:
    """Inclusions of all sizes and contrasts in a matrix."""
    rng = block.rng
    count = round(log_uniform(block.rng, 5, 150))
    least = log_uniform(rng, 0.02, 0.15)
    most = rng.uniform(0.2, 0.55)
    sizes = block.radius * np.exp(rng.uniform(np.log(least), np.log(most), count))
    if block.chance(0.4):  # They overlap, as in a mathematical phantom.
        contrasts = rng.uniform(-0.6, 1, count)[:30] * log_uniform(rng, 0.1, 0.8)
        return np.maximum(_scattered(block, block.filled(1), contrasts, sizes[:30], True), 0)
    levels = rng.random(count if block.chance(0.5) else rng.integers(2, 5))
    values = 1 - rng.choice([1, log_uniform(rng, 0.1, 1)]) * rng.choice(levels, count)
    return _scattered(block, block.filled(rng.choice([0, values[0], 1])), values, sizes, False)


def _grains(block: Block) -> Array:
    """Grains in air or a binder, or bubbles in a solid."""
    rng = block.rng
    size = log_uniform(block.rng, 3, 0.45 * block.radius)
    count = block.how_many(size, log_uniform(rng, 0.08, 2.5), most=1500)
    sizes = size * np.exp(rng.normal(0, rng.uniform(0.03, 0.45), count))
    matrix = rng.choice([0, rng.uniform(0, 0.8), 1])
    values = np.full(count, rng.choice([0, rng.uniform(0, 0.7)]) if matrix == 1 else 1.0)
    values = values * rng.uniform(rng.choice([0.5, 0.9, 1]), 1, count)
    values[rng.random(count) < rng.choice([0, 0.08])] = rng.uniform(1.2, 2.5)  # a denser mineral
    return _scattered(block, block.filled(matrix), values, sizes, False)


def _foam(block: Block) -> Array:
    """The walls or the edges of cells; or packed grains, with gaps where those would be."""
    rng = block.rng
    size = log_uniform(block.rng, 7, 0.6 * block.radius)
    points = block.points(max(block.how_many(size, 1, most=500), 4), size)
    owner, to_wall, to_edge = block.cells(points)
    half = size * log_uniform(rng, 0.04, 0.22)
    rounded = to_wall * to_edge / (to_wall + to_edge + 1e-6) * 1.5
    distance = (to_wall, rounded, np.hypot(to_wall, to_edge) / 2)[rng.integers(3)]
    walls = np.clip(half - distance + 0.5, 0, 1)
    if block.chance(0.5):
        filling = rng.choice([0, rng.uniform(0, 0.6)])
        return np.asarray(filling + (1 - filling) * walls)
    grains = rng.uniform(rng.choice([0.4, 0.85, 1]), 1, len(points))
    grains *= rng.random(len(points)) > rng.choice([0, 0.25])
    return np.asarray(grains[owner] * (1 - walls) + walls * rng.choice([0, rng.uniform(0, 0.6)]))


def _fibres(block: Block) -> Array:
    """Bundles, mats or vessels."""
    rng = block.rng
    matrix = block.rng.choice([0, block.rng.uniform(0.1, 0.75), 1])
    volume = block.filled(matrix)
    thickness = log_uniform(rng, 1.3, 10)
    for _ in range(rng.integers(1, 4)):
        length = block.radius * log_uniform(rng, 0.4, 3)
        space = block.radius**2 * (block.height + length)
        count = int(
            np.clip(log_uniform(rng, 0.03, 0.5) * space / (2 * length * thickness**2), 2, 400)
        )
        radii = thickness * np.exp(rng.normal(0, rng.choice([0.03, 0.3]), count))
        half_axes = np.column_stack([np.full(count, length), radii, radii])
        spread = None if block.chance(0.25) else log_uniform(rng, 0.02, 0.5)
        rods = block.points(count, length / 2), block.turns(count, spread)
        value = rng.uniform(0, 0.6) if matrix == 1 else rng.uniform(0.85, 1.1)
        block.carve(volume, np.full(count, value), half_axes, *rods, ROD)
        if thickness > 3 and block.chance(0.3):
            bores = half_axes * [1, *[rng.uniform(0.4, 0.8)] * 2]
            block.carve(volume, np.full(count, matrix * rng.random()), bores, *rods, ROD)
    return volume


def _lattice(block: Block) -> Array:
    """Printed infill: struts, walls, a gyroid or layers."""
    rng = block.rng
    period = log_uniform(block.rng, 9, 1.2 * block.radius)
    axes = block.turns(1, 0.0)[0].T * 2 * np.pi / period
    u, v, w = (block.along(axis) + np.float32(rng.uniform(0, 7)) for axis in axes)
    kind = rng.integers(4)
    thickness = log_uniform(rng, 0.2, 1.0)
    if kind == 0:
        gyroid = np.sin(u) * np.cos(v) + np.sin(v) * np.cos(w) + np.sin(w) * np.cos(u)
        return above(gyroid, -thickness) - above(gyroid, rng.choice([thickness, 2]))
    u, v, w = (2 * np.abs(np.sin(each / 2)) for each in (u, v, w))
    if kind == 1:
        distance = np.sqrt(u**2 + v**2 + w**2 - np.maximum(np.maximum(u, v), w) ** 2 + 1e-6)
        return above(-distance, -1.2 * thickness)
    return above(-(np.minimum(v, w) if kind == 2 else w), -0.7 * thickness)


def _porous(block: Block) -> Array:
    """Rock, bone or tissue: phases that a random field divides."""
    rng = block.rng
    grain = log_uniform(block.rng, 4, 0.6 * block.radius)
    field = block.field(grain, rng.choice([0, rng.uniform(0.05, 0.6)]))
    level = rng.uniform(-1.3, 1.3)
    phase = above(field, level)
    if block.chance(0.25):  # membranes
        phase = phase - above(field, level + rng.uniform(0.2, 0.8))
    low = rng.choice([0, rng.uniform(0, 0.85)])
    volume = low + (1 - low) * (phase if block.chance(0.5) else 1 - phase)
    if block.chance(0.4):
        third = above(block.field(grain * rng.uniform(0.5, 2)), rng.uniform(0.5, 2))
        volume = volume + third * (rng.uniform(0, 2) - volume)
    return np.asarray(volume)


def extruded(block: Block, image: Array) -> Array:
    """An image drawn out along the axis: straight, or leaning, tapering and wavy."""
    volume = np.broadcast_to(image.astype(np.float32), block.shape)
    if block.chance(0.3):
        return volume.copy()
    rng = block.rng
    z = block.z[:, None, None]
    slopes = rng.normal(0, log_uniform(rng, 0.02, 0.6), 2)
    taper = rng.normal(0, 0.15) / block.radius
    shifts = [z * (slopes[0] + taper * block.y[:, None]), z * (slopes[1] + taper * block.x)]
    return _warped(block, volume, shifts, block.chance(0.5))


def _warped(block: Block, volume: Array, shifts: list[Array], is_wavy: bool) -> Array:
    """Each slice moved within itself, by `shifts` along (y, x) and by random waves."""
    grain = log_uniform(block.rng, 6, block.radius)
    grid = []
    for place, shift, side in zip(
        (block.y[:, None], block.x), shifts, block.shape[1:], strict=True
    ):
        waves = block.field(grain) * grain * block.rng.uniform(0.03, 0.2) if is_wavy else 0
        grid.append(np.broadcast_to((place + shift + waves) * 2 / side, block.shape))
    places = torch.from_numpy(np.stack(grid[::-1], -1)).float()
    slices = torch.tensor(volume, dtype=torch.float32)[:, None]
    return grid_sample(slices, places, "bilinear", "reflection", False)[:, 0].numpy()


def _prism(block: Block) -> Array:
    canvas = Canvas(block.rng, block.shape[1:], block.radius)
    image = drilled_cylinder(canvas) if block.chance(0.3) else random_object(canvas, is_plain=True)
    return extruded(block, image)


_SHARES: dict[Callable[[Block], Array], float] = {
    _parts: 0.14,
    _grains: 0.18,
    _foam: 0.15,
    _fibres: 0.17,
    _lattice: 0.08,
    _porous: 0.17,
    _prism: 0.11,
}


def contained(block: Block, content: Array, has_ends: bool) -> Array:
    """Cut to a body, which may have a wall. With `has_ends` it stops inside the block."""
    rng = block.rng
    canvas = Canvas(block.rng, block.shape[1:], block.radius)
    wall = block.radius * log_uniform(rng, 0.02, 0.15) * block.chance(0.3)
    if block.chance(0.35 if has_ends else 0.12):  # rounded
        half_axes = block.radius * rng.uniform(0.7, 1, (1, 3))
        half_axes[0, 0] = block.height * rng.uniform(0.3, 0.5) if has_ends else half_axes[0, 0]
        centre = [[0 if has_ends else rng.uniform(-0.8, 0.8) * half_axes[0, 0], 0, 0]]
        body, core = (
            block.carve(block.filled(), np.ones(1), axes, np.array(centre), np.eye(3)[None])
            for axes in (half_axes, np.maximum(half_axes - wall, 1))
        )
    else:
        disc = np.r_[1, block.radius, block.radius, 0, 0, 0, 0]
        outline = disc if block.chance(0.4) else canvas.outline()
        canvas.warp = None if outline is disc else canvas.warp
        body = canvas.body(outline)
        core = canvas.body(outline, wall)
        if has_ends or block.chance(0.12):  # flat end faces
            tilt = rng.normal(0, 0.1, 2) * block.chance(0.3)
            height = block.along(np.r_[1, tilt])
            top, bottom = block.height * rng.uniform(0.15 if has_ends else -0.2, 0.47, 2)
            inside = np.minimum(top - height, height + (bottom if has_ends else block.height))
            inside = inside[:: rng.choice([1, -1])]
            body = body * np.clip(inside / block.step + 0.5, 0, 1)
            core = core * np.clip((inside - wall) / block.step + 0.5, 0, 1)
    return np.asarray(content * core + (body - core) * log_uniform(rng, 0.4, 1.6), np.float32)


def random_solid(block: Block, has_ends: bool, is_plain: bool = False) -> Array:
    """A made, grown or mineral thing, with the cracks, texture and blur that real ones have."""
    rng = block.rng
    kind = list(_SHARES)[rng.choice(len(_SHARES), p=list(_SHARES.values()))]
    if is_plain:
        return contained(block, (_parts if block.chance(0.65) else kind)(block), has_ends)
    volume = kind(block)
    if kind not in (_porous, _prism) and block.chance(0.35):
        volume = _warped(block, volume, [np.zeros(1)] * 2, is_wavy=True)
    if block.chance(0.25):
        volume = volume * _cracks(block)
    if block.chance(0.5):
        texture = block.field(log_uniform(rng, 3, block.radius), rng.uniform(0.05, 0.9))
        volume = volume * (1 + log_uniform(rng, 0.015, 0.25) * texture)
    if block.chance(0.3):  # A window of a larger volume, whose air is not at zero.
        volume = volume + rng.uniform(0, 1)
    is_window = block.chance(0.4)  # It is cut out after the blur, so its rim is sharp.
    volume = volume if is_window else contained(block, volume, has_ends)
    volume = _blurred(block, volume, log_uniform(rng, 0.6, 3))
    if block.chance(0.12):  # phase contrast's fringes
        volume += rng.uniform(0.3, 2) * (volume - _blurred(block, volume, rng.uniform(1.5, 4)))
    if block.chance(0.45):  # structure that is finer than a voxel
        speckle = rng.standard_normal(block.shape, np.float32)
        speckle = _blurred(block, speckle, rng.uniform(0.8, 2.2))
        where = volume.mean() + volume.std() if is_window else volume
        volume += where * speckle * log_uniform(rng, 0.01, 0.12) / speckle.std()
    return contained(block, volume, has_ends) if is_window else volume


def _cracks(block: Block) -> Array:
    """A mask that is one where the object is whole, and falls in its cracks."""
    rng = block.rng
    count = round(log_uniform(block.rng, 1, 10))
    half_axes = block.radius * rng.uniform(0.15, 0.9, (count, 3))
    half_axes[:, 0] = rng.uniform(0.3, 2, count)
    turns = block.turns(count, None if block.chance(0.6) else 0.1)
    depths = rng.uniform(0, 0.5, count)
    return block.carve(block.filled(1), depths, half_axes, block.points(count, 0), turns)


def _blurred(block: Block, volume: Array, sigma: float) -> Array:
    sigmas = sigma / block.step, sigma, sigma
    return np.asarray(gaussian_filter(volume, sigmas, truncate=3), np.float32)
