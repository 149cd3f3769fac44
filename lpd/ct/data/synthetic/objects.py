"""Random objects of many kinds, with values near one, on a grid finer than the image."""

from collections.abc import Callable

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.spatial import KDTree
from torch import from_numpy
from torch.nn.functional import interpolate

from lpd.common.array_type import Array
from lpd.common.draws import Rng, log_uniform
from lpd.ct.data.synthetic.canvas import Canvas
from lpd.ct.data.synthetic.painting import ELLIPSE, above, paint, random_field
from lpd.ct.data.synthetic.phantoms import random_ellipses
from lpd.ct.fbp.reconstruction import fbp
from lpd.ct.geometry import ParallelBeam
from lpd.ct.ray_transform import RayTransform

_SMALL_SCAN = ParallelBeam((96, 96), 1.0, 96, 138, 1.0)
_SMALL_RAYS = RayTransform(_SMALL_SCAN, "native")
# The chance that an object has each. Lengths below are shares of the radius, unless in pixels.
_CHANCE_OF = {
    "cracks": 0.35,
    "texture": 0.45,
    "hardening": 0.4,
    "blur": 0.55,
    "fringes": 0.08,
    "haze": 0.2,
}
_EDGE_LOSS = 1.3  # Hardening takes this much more of an edge's contrast than of the thickest path.


def _ellipses(canvas: Canvas) -> Array:
    """The paper's random ellipses, or others in a shell as in a head."""
    rng = canvas.rng
    is_the_papers = canvas.chance(0.3)
    if is_the_papers:
        return 2 * random_ellipses(rng, canvas.shape) * canvas.body()
    outline = canvas.outline()
    shell = canvas.length(0.015, 0.12)
    off_centre = rng.uniform(-0.5, 0.5, 2) * shell
    core = canvas.body(outline + np.r_[0, -shell, -shell, *off_centre, 0, 0])
    level = log_uniform(rng, 0.12, 0.8)
    contrasts = rng.uniform(-1, 1, canvas.count(3, 30)) * level * log_uniform(rng, 0.15, 1.2)
    shapes = canvas.scatter(contrasts, smallest=0.015, largest=0.5)
    content = paint(canvas.filled(level), shapes, canvas.warp, adds=True)
    shelled: Array = np.maximum(canvas.body(outline) - core, 0) + core * np.maximum(content, 0)
    return shelled


def _walled(holes: Array, wall: float) -> Array:
    """Each hole keeps a wall, in pixels, against those before it."""
    walls = holes.copy()
    walls[:, 0], walls[:, 1:3] = 1, holes[:, 1:3] + wall
    return np.stack([walls, holes], 1)


def _solid_with_holes(canvas: Canvas) -> Array:
    rng, radius = canvas.rng, canvas.radius
    largest = log_uniform(rng, 0.12, 0.45)
    air = np.zeros(canvas.count(2, 40))
    holes = canvas.scatter(air, smallest=largest * rng.uniform(0.1, 0.7), largest=largest)
    outline = canvas.outline()
    keeps_walls = canvas.chance(0.5)
    holes = _walled(holes, wall=radius * rng.uniform(0.015, 0.08)) if keeps_walls else holes
    solid = paint(canvas.filled(1), holes, canvas.warp)
    has_inserts = canvas.chance(0.3)
    if has_inserts:
        densities = rng.uniform(0.3, 2.5, canvas.count(1, 8))
        paint(solid, canvas.scatter(densities, smallest=0.02, largest=0.2), canvas.warp)
    has_true_outline = canvas.chance(0.5)
    canvas.warp = None if has_true_outline else canvas.warp
    inner = canvas.body(outline, inset=radius * rng.uniform(0.03, 0.15))
    emptiness = rng.choice([1, rng.uniform(0.8, 1)])
    return np.asarray(canvas.body(outline) - inner * (1 - solid) * emptiness)


def drilled_cylinder(canvas: Canvas) -> Array:
    """One material, with holes or as a foam: where a limited angle has most to gain."""
    rng = canvas.rng
    radius = canvas.radius
    is_foam = canvas.chance(0.25)
    is_eroded = not is_foam and canvas.chance(0.2)
    if is_foam:
        solid = _foam(canvas)
    elif is_eroded:
        field = random_field(rng, canvas.shape, grain=canvas.length(0.12, 0.35))
        solid = 1 - above(field, level=rng.uniform(0.3, 1.3))
    else:
        largest = log_uniform(rng, 0.12, 0.35)
        holes = canvas.scatter(np.zeros(canvas.count(3, 20)), largest / 2, largest, reach=0.85)
        holes[:, 2] *= rng.choice([1, rng.uniform(0.35, 1)])  # flattened
        holes = _walled(holes, wall=radius * rng.uniform(0.03, 0.1))
        solid = paint(canvas.filled(1), holes, canvas.warp)
    canvas.warp = None
    size = radius * rng.triangular(0.7, 0.92, 1)
    outline = np.r_[1, size, size, rng.uniform(-0.5, 0.5, 2) * (radius - size), 0, ELLIPSE]
    inner = canvas.body(outline, inset=size * rng.uniform(0.06, 0.2))
    image = canvas.body(outline) - inner * (1 - solid)
    is_hardened = canvas.chance(0.75)
    image = _hardened(image, loss=rng.uniform(0, 0.38)) if is_hardened else image
    background = canvas.chance(0.5) * rng.uniform(0, 0.015)
    return np.asarray(gaussian_filter(image + background, sigma=log_uniform(rng, 0.2, 1.2)), "f")


def _foam(canvas: Canvas) -> Array:
    """The walls between the regions that are nearest to each of some points."""
    rng = canvas.rng
    count = canvas.count(6, 40)
    points = rng.uniform(-1, 1, (count, 2)) * canvas.radius
    pixels = np.indices(canvas.shape).T - (np.array(canvas.shape) - 1) / 2
    distances, nearest = KDTree(points).query(pixels.swapaxes(0, 1), 2)
    apart = np.linalg.norm(points[nearest[..., 0]] - points[nearest[..., 1]], axis=-1)
    to_wall = (distances[..., 1] ** 2 - distances[..., 0] ** 2) / (2 * apart)
    half_wall = canvas.radius * rng.uniform(0.015, 0.07)
    rounded = gaussian_filter(np.clip(half_wall - to_wall + 0.5, 0, 1), sigma=half_wall * 0.8)
    return above(rounded, level=0.4).astype(np.float32)


def collage(canvas: Canvas) -> Array:
    """Shapes laid over each other, of a few materials or of many."""
    rng = canvas.rng
    count = canvas.count(4, 300)
    is_varied = canvas.chance(0.6)
    levels = rng.random(count if is_varied else rng.integers(2, 5))
    is_bold = canvas.chance(0.6)
    values = 1 - (1 if is_bold else log_uniform(rng, 0.1, 1)) * rng.choice(levels, count)
    smallest = log_uniform(rng, 0.01, 0.12)
    largest = rng.uniform(0.15, 0.7)
    shapes = canvas.scatter(values, smallest, largest, reach=1)
    is_in_air = canvas.chance(0.25)
    if is_in_air:
        return paint(canvas.filled(), shapes, canvas.warp)
    return canvas.contained(paint(canvas.filled(values[0]), shapes, canvas.warp))


def _porous(canvas: Canvas) -> Array:
    rng = canvas.rng
    grain = canvas.length(0.025, 0.35)
    low = rng.choice([0, rng.uniform(0, 0.85)])
    is_granular = canvas.chance(0.3)
    if is_granular:
        size = min(grain / canvas.radius, 0.2)
        crowding = rng.uniform(0.2, 1.5)
        faintest = rng.choice([0.5, 1])
        count = int(min(crowding / size**2, 1500))
        grains = canvas.scatter(rng.uniform(faintest, 1, count), size / 2, size, reach=1)
        phase = paint(canvas.filled(), grains, canvas.warp)
    else:
        field = random_field(rng, canvas.shape, grain, roughness=rng.choice([0, 0, 0.1]))
        level = rng.uniform(-1.2, 1.2)
        is_membranes = canvas.chance(0.25)
        phase = above(field, level)
        phase = phase - above(field, level + rng.uniform(0.15, 0.7)) if is_membranes else phase
    is_upright, has_third_phase = canvas.chance(0.5), canvas.chance(0.35)
    content = low + (1 - low) * (phase if is_upright else 1 - phase)
    if has_third_phase:
        third = above(random_field(rng, canvas.shape, grain * rng.uniform(0.5, 2)), level=1.3)
        content = content + third * (rng.uniform(0, 2) - content)
    return canvas.contained(content.astype(np.float32))


def _few_parts(canvas: Canvas) -> Array:
    rng = canvas.rng
    holder = canvas.contained(canvas.filled(rng.choice([0, log_uniform(rng, 0.03, 0.5)])))
    holder *= rng.uniform(0, 0.6)
    values = np.exp(-rng.exponential(0.6, canvas.count(1, 25)))
    smallest, largest = log_uniform(rng, 0.015, 0.15), log_uniform(rng, 0.15, 0.6)
    parts = canvas.scatter(values, smallest, largest)
    are_tubes = canvas.chance(0.3)
    if are_tubes:
        filling, bore = rng.uniform(0, 0.5), rng.uniform(0.5, 0.95)
        parts = np.stack([parts, parts * np.r_[filling, bore, bore, 1, 1, 1, 1]], 1)
    return paint(holder, parts, canvas.warp)


_KINDS: dict[Callable[[Canvas], Array], float] = {
    _ellipses: 0.19,
    _solid_with_holes: 0.2,
    collage: 0.24,
    _porous: 0.22,
    _few_parts: 0.15,
}


def random_phantom(rng: Rng, shape: tuple[int, ...]) -> Array:
    """One that fills its grid, and has no value below zero."""
    return np.abs(random_object(Canvas(rng, shape, min(shape) / 2)))


def random_object(canvas: Canvas, is_plain: bool = False) -> Array:
    """A made or mineral thing, with the cracks, texture and shading that real ones have."""
    rng, radius = canvas.rng, canvas.radius
    image = list(_KINDS)[rng.choice(len(_KINDS), p=list(_KINDS.values()))](canvas)
    if is_plain:
        return image.astype(np.float32)
    if canvas.chance(_CHANCE_OF["cracks"]):
        densities = rng.uniform(0, 0.6, canvas.count(1, 12))
        lines = canvas.scatter(densities, smallest=0.08, largest=0.6)
        half_widths = rng.uniform(0.4, 2.5, len(lines))
        are_fibres = canvas.chance(0.2)
        lines[:, 0], lines[:, 2], lines[:, 6] = densities + 1.3 * are_fibres, half_widths, ELLIPSE
        image = image * paint(canvas.filled(1), lines, canvas.warp)
    if canvas.chance(_CHANCE_OF["texture"]):
        grain = log_uniform(rng, 2, radius / 2)
        roughness = rng.uniform(0.05, 0.8)
        texture = random_field(rng, canvas.shape, grain, roughness)
        image = image * (1 + log_uniform(rng, 0.01, 0.2) * texture)
    if canvas.chance(_CHANCE_OF["hardening"]):
        image = _hardened(image, loss=rng.uniform(0, 0.35))
    if canvas.chance(_CHANCE_OF["blur"]):
        image = gaussian_filter(image, sigma=log_uniform(rng, 0.5, 3.5))
    if canvas.chance(_CHANCE_OF["fringes"]):  # of phase contrast
        strength, width = rng.uniform(0.3, 2), rng.uniform(1.5, 4)
        image = image + strength * (image - gaussian_filter(image, width))
    if canvas.chance(_CHANCE_OF["haze"]):
        haze = random_field(rng, canvas.shape, radius * rng.uniform(0.2, 1)) + rng.uniform(-1, 3)
        image = image + log_uniform(rng, 0.003, 0.04) * haze
    return image.astype(np.float32)


def like_tissue(canvas: Canvas) -> Array:
    """Its densest part lies between water and bone. Most are thin, sharp shells, as of a skull."""
    rng = canvas.rng
    is_shell = canvas.chance(0.7)
    image = np.maximum(random_object(canvas, is_plain=canvas.chance(0.6)), 0)
    image /= max(image.max(), 1e-6)
    if not is_shell:
        return image * np.float32(rng.uniform(1, 2.5))
    outline = canvas.outline()
    core = canvas.body(outline, inset=canvas.length(0.01, 0.06))
    bone = np.maximum(canvas.body(outline) - core, 0) * rng.uniform(1.3, 2.5)
    return np.asarray(bone + core * (1 - image * log_uniform(rng, 0.01, 1)), np.float32)


def slice_window(canvas: Canvas, density: Array) -> Array:
    """Part of a CT slice, turned and mirrored, at its own resolution or down to the whole."""
    rng, (rows, columns) = canvas.rng, canvas.shape
    density = np.rot90(density if canvas.chance(0.5) else density.T, int(rng.integers(4)))
    whole = min(density.shape[0] / rows, density.shape[1] / columns)
    # The canvas is twice as fine as the image, so a zoom of 0.5 is the slice's own resolution.
    zoom = min(rng.choice([0.5, log_uniform(rng, 0.5, 2)], p=[0.45, 0.55]), whole)
    size = [max(2, round(side * zoom)) for side in (rows, columns)]
    top, left = (
        round(max(side - wanted, 0) * rng.beta(1.8, 1.8))
        for side, wanted in zip(density.shape, size, strict=True)
    )
    window = from_numpy(density[top : top + size[0], left : left + size[1]].copy())
    image = interpolate(window[None, None], (rows, columns), mode="bicubic", antialias=zoom > 1)
    disc = np.r_[1, [canvas.radius] * 2, 0, 0, 0, ELLIPSE]
    is_round = canvas.chance(0.6)
    inside = canvas.body(disc if is_round else None)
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
    """The object as it looks if beam hardening takes `loss` from its thickest path."""
    small = interpolate(from_numpy(image).float()[None, None], _SMALL_SCAN.image_shape, mode="area")
    rays = _SMALL_RAYS(small)
    depth = rays.abs() / (rays.abs().max() + 1e-12)
    # Edges are scaled on the fine grid; only the smoother rest comes from the small one.
    gain = 1 - _EDGE_LOSS * loss
    rest = fbp(rays * (1 - loss * depth - gain), _SMALL_SCAN, "hann")
    hardened: Array = gain * image + interpolate(rest, image.shape, mode="bicubic")[0, 0].numpy()
    return hardened / gain
