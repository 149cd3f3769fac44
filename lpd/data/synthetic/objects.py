"""Random objects of many kinds, with values near one, on a grid finer than the image."""

from collections.abc import Callable

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.spatial import KDTree
from torch import from_numpy
from torch.nn.functional import interpolate

from lpd.common.array_type import Array
from lpd.data.synthetic.canvas import Canvas
from lpd.data.synthetic.painting import ELLIPSE, above, log_uniform, paint, random_field
from lpd.data.synthetic.phantoms import random_ellipses
from lpd.physics.fbp.reconstruction import fbp
from lpd.physics.geometry import ParallelBeam
from lpd.physics.ray_transform import RayTransform

_SMALL_SCAN = ParallelBeam((96, 96), 1.0, 96, 138, 1.0)


def _ellipses(canvas: Canvas) -> Array:
    rng = canvas.rng
    if canvas.chance(0.3):
        return 2 * random_ellipses(rng, canvas.shape) * canvas.body()
    outline = canvas.outline()
    shell = canvas.radius * log_uniform(rng, 0.015, 0.12)
    inner = outline + np.r_[0, -shell, -shell, *rng.uniform(-0.5, 0.5, 2) * shell, 0, 0]
    level = log_uniform(rng, 0.12, 0.8)
    values = rng.uniform(-1, 1, canvas.count(3, 30)) * level * log_uniform(rng, 0.15, 1.2)
    content = paint(canvas.filled(level), canvas.scatter(values, 0.015, 0.5), canvas.warp, True)
    core = canvas.body(inner)
    shelled: Array = np.maximum(canvas.body(outline) - core, 0) + core * np.maximum(content, 0)
    return shelled


def _solid_with_holes(canvas: Canvas) -> Array:
    rng = canvas.rng
    largest = log_uniform(rng, 0.12, 0.45)
    holes = canvas.scatter(np.zeros(canvas.count(2, 40)), largest * rng.uniform(0.1, 0.7), largest)
    outline = canvas.outline()
    if canvas.chance(0.5):  # Each hole keeps a wall against those before it.
        walls = holes.copy()
        walls[:, 0], walls[:, 1:3] = 1, holes[:, 1:3] + canvas.radius * rng.uniform(0.015, 0.08)
        holes = np.stack([walls, holes], 1)
    solid = paint(canvas.filled(1), holes, canvas.warp)
    if canvas.chance(0.3):
        inserts = rng.uniform(0.3, 2.5, canvas.count(1, 8))
        paint(solid, canvas.scatter(inserts, 0.02, 0.2), canvas.warp)
    if canvas.chance(0.5):
        canvas.warp = None
    inner = canvas.body(outline, canvas.radius * rng.uniform(0.03, 0.15))
    holed: Array = canvas.body(outline) - inner * (1 - solid) * rng.choice([1, rng.uniform(0.8, 1)])
    return holed


def drilled_cylinder(canvas: Canvas) -> Array:
    """One material, with holes or as a foam: where a limited angle has most to gain."""
    rng, radius = canvas.rng, canvas.radius
    if canvas.chance(0.25):
        solid = _foam(canvas)
    elif canvas.chance(0.2):
        field = random_field(rng, canvas.shape, radius * log_uniform(rng, 0.12, 0.35))
        solid = 1 - above(field, rng.uniform(0.3, 1.3))
    else:
        largest = log_uniform(rng, 0.12, 0.35)
        holes = canvas.scatter(np.zeros(canvas.count(3, 20)), largest / 2, largest, 0.85)
        holes[:, 2] *= rng.choice([1, rng.uniform(0.35, 1)])
        walls = holes.copy()
        walls[:, 0], walls[:, 1:3] = 1, holes[:, 1:3] + radius * rng.uniform(0.03, 0.1)
        solid = paint(canvas.filled(1), np.stack([walls, holes], 1), canvas.warp)
    canvas.warp = None
    size = radius * rng.triangular(0.7, 0.92, 1)
    outline = np.r_[1, size, size, rng.uniform(-0.5, 0.5, 2) * (radius - size), 0, ELLIPSE]
    image = canvas.body(outline) - canvas.body(outline, size * rng.uniform(0.06, 0.2)) * (1 - solid)
    if canvas.chance(0.75):
        image = _hardened(image, rng.uniform(0, 0.38))
    image = image + canvas.chance(0.5) * rng.uniform(0, 0.015)
    return np.asarray(gaussian_filter(image, log_uniform(rng, 0.2, 1.2)), np.float32)


def _foam(canvas: Canvas) -> Array:
    """The walls between the regions that are nearest to each of some points."""
    rng, count = canvas.rng, canvas.count(6, 40)
    points = rng.uniform(-1, 1, (count, 2)) * canvas.radius
    pixels = np.indices(canvas.shape).T - (np.array(canvas.shape) - 1) / 2
    distances, nearest = KDTree(points).query(pixels.swapaxes(0, 1), 2)
    apart = np.linalg.norm(points[nearest[..., 0]] - points[nearest[..., 1]], axis=-1)
    to_wall = (distances[..., 1] ** 2 - distances[..., 0] ** 2) / (2 * apart)
    half_wall = canvas.radius * rng.uniform(0.015, 0.07)
    walls = gaussian_filter(np.clip(half_wall - to_wall + 0.5, 0, 1), half_wall * 0.8)
    return above(walls, 0.4).astype(np.float32)


def collage(canvas: Canvas) -> Array:
    rng = canvas.rng
    count = canvas.count(4, 300)
    levels = rng.random(count if canvas.chance(0.6) else rng.integers(2, 5))
    contrast = 1 if canvas.chance(0.6) else log_uniform(rng, 0.1, 1)
    values = 1 - contrast * rng.choice(levels, count)
    shapes = canvas.scatter(values, log_uniform(rng, 0.01, 0.12), rng.uniform(0.15, 0.7), 1)
    if canvas.chance(0.25):
        return paint(canvas.filled(), shapes, canvas.warp)
    return canvas.contained(paint(canvas.filled(values[0]), shapes, canvas.warp))


def _porous(canvas: Canvas) -> Array:
    rng = canvas.rng
    grain = canvas.radius * log_uniform(rng, 0.025, 0.35)
    low = rng.choice([0, rng.uniform(0, 0.85)])
    if canvas.chance(0.3):  # grains or bubbles
        size = min(grain / canvas.radius, 0.2)
        values = np.ones(int(min(rng.uniform(0.2, 1.5) / size**2, 1500)))
        values = values * rng.uniform(rng.choice([0.5, 1]), 1, len(values))
        phase = paint(canvas.filled(), canvas.scatter(values, size / 2, size, 1), canvas.warp)
    else:
        field = random_field(rng, canvas.shape, grain, rng.choice([0, 0, 0.1]))
        level = rng.uniform(-1.2, 1.2)
        phase = above(field, level)
        if canvas.chance(0.25):  # membranes
            phase = phase - above(field, level + rng.uniform(0.15, 0.7))
    content = low + (1 - low) * (phase if canvas.chance(0.5) else 1 - phase)
    if canvas.chance(0.35):
        third = above(random_field(rng, canvas.shape, grain * rng.uniform(0.5, 2)), 1.3)
        content = content + third * (rng.uniform(0, 2) - content)
    return canvas.contained(content.astype(np.float32))


def _few_parts(canvas: Canvas) -> Array:
    rng = canvas.rng
    base = canvas.contained(canvas.filled(rng.choice([0, log_uniform(rng, 0.03, 0.5)])))
    base *= rng.uniform(0, 0.6)
    values = np.exp(-rng.exponential(0.6, canvas.count(1, 25)))
    parts = canvas.scatter(values, log_uniform(rng, 0.015, 0.15), log_uniform(rng, 0.15, 0.6))
    if canvas.chance(0.3):  # tubes
        bores = parts * np.r_[rng.uniform(0, 0.5), [rng.uniform(0.5, 0.95)] * 2, 1, 1, 1, 1]
        parts = np.stack([parts, bores], 1)
    return paint(base, parts, canvas.warp)


_KINDS: dict[Callable[[Canvas], Array], float] = {
    _ellipses: 0.19,
    _solid_with_holes: 0.2,
    collage: 0.24,
    _porous: 0.22,
    _few_parts: 0.15,
}


def random_object(canvas: Canvas, is_plain: bool = False) -> Array:
    """A made or mineral thing, with the cracks, texture and shading that real ones have."""
    rng, radius = canvas.rng, canvas.radius
    image = list(_KINDS)[rng.choice(len(_KINDS), p=list(_KINDS.values()))](canvas)
    if is_plain:
        return image.astype(np.float32)
    if canvas.chance(0.35):
        lines = canvas.scatter(rng.uniform(0, 0.6, canvas.count(1, 12)), 0.08, 0.6)
        lines[:, 2], lines[:, 6] = rng.uniform(0.4, 2.5, len(lines)), ELLIPSE
        lines[:, 0] += canvas.chance(0.2) * 1.3  # fibres rather than cracks
        image = image * paint(canvas.filled(1), lines, canvas.warp)
    if canvas.chance(0.45):
        grain = log_uniform(rng, 2, radius / 2)
        texture = random_field(rng, canvas.shape, grain, rng.uniform(0.05, 0.8))
        image = image * (1 + log_uniform(rng, 0.01, 0.2) * texture)
    if canvas.chance(0.4):
        image = _hardened(image, rng.uniform(0, 0.35))
    if canvas.chance(0.55):
        image = gaussian_filter(image, log_uniform(rng, 0.5, 3.5))
    if canvas.chance(0.08):  # phase contrast's fringes
        image = image + rng.uniform(0.3, 2) * (image - gaussian_filter(image, rng.uniform(1.5, 4)))
    if canvas.chance(0.2):
        haze = random_field(rng, canvas.shape, radius * rng.uniform(0.2, 1)) + rng.uniform(-1, 3)
        image = image + log_uniform(rng, 0.003, 0.04) * haze
    return image.astype(np.float32)


def slice_window(canvas: Canvas, density: Array) -> Array:
    """Part of a CT slice, turned and mirrored, at its own resolution or down to the whole."""
    rng, (rows, columns) = canvas.rng, canvas.shape
    density = np.rot90(density if canvas.chance(0.5) else density.T, int(rng.integers(4)))
    whole = min(density.shape[0] / rows, density.shape[1] / columns)
    zoom = min(rng.choice([0.5, log_uniform(rng, 0.5, 2)], p=[0.45, 0.55]), whole)
    size = [max(2, round(side * zoom)) for side in (rows, columns)]
    top, left = (
        round(max(side - wanted, 0) * rng.beta(1.8, 1.8))
        for side, wanted in zip(density.shape, size, strict=True)
    )
    window = from_numpy(density[top : top + size[0], left : left + size[1]].copy())
    image = interpolate(window[None, None], (rows, columns), mode="bicubic", antialias=zoom > 1)
    inside = canvas.body(np.r_[1, [canvas.radius] * 2, 0, 0, 0, 0] if canvas.chance(0.6) else None)
    cut: Array = image[0, 0].numpy() * inside
    return cut


def medium(rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """A container that is wider than the detector, or what a wrong open beam looks like."""
    y, x = ((np.arange(side) - (side - 1) / 2) * 2 / max(shape) for side in shape)
    radius = np.hypot(x, y[:, None])
    profile = (1 + rng.uniform(0, 3) * radius**4) * np.clip((1 - radius) * rng.uniform(4, 40), 0, 1)
    surroundings: Array = (log_uniform(rng, 0.02, 0.8) * profile).astype(np.float32)
    return surroundings


def _hardened(image: Array, loss: float) -> Array:
    """As it looks if beam hardening takes `loss` from the thickest path: with a dense rim."""
    small = interpolate(from_numpy(image).float()[None, None], _SMALL_SCAN.image_shape, mode="area")
    rays = RayTransform(_SMALL_SCAN, "native")(small)
    depth = rays.abs() / (rays.abs().max() + 1e-12)
    # Edges are scaled on the fine grid; only the smoother rest comes from the small one.
    gain = 1 - 1.3 * loss
    rest = fbp(rays * (1 - loss * depth - gain), _SMALL_SCAN, "hann")
    hardened: Array = gain * image + interpolate(rest, image.shape, mode="bicubic")[0, 0].numpy()
    return hardened / gain
