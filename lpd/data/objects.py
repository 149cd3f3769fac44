"""Random objects of many kinds, with values near one, on a grid finer than the image."""

from collections.abc import Callable

import numpy as np
from scipy.ndimage import gaussian_filter
from torch import from_numpy
from torch.nn.functional import interpolate

from lpd.data.painting import ELLIPSE, Array, above, log_uniform, paint, random_field
from lpd.data.phantoms import random_ellipses

Rng = np.random.Generator


class Studio:
    """Draws one object inside a circle of `radius` pixels."""

    def __init__(self, rng: Rng, shape: tuple[int, ...], radius: float) -> None:
        self.rng, self.shape, self.radius = rng, shape, radius
        self.warp = None
        if self.chance(0.45):
            grain = radius * log_uniform(rng, 0.05, 0.5)
            fields = [random_field(rng, shape, grain, rng.choice([0, 0.05])) for _ in range(2)]
            self.warp = np.stack(fields) * np.float32(grain * rng.uniform(0.03, 0.2))

    def chance(self, probability: float) -> bool:
        return self.rng.random() < probability

    def filled(self, value: float = 0.0) -> Array:
        return np.full(self.shape, value, np.float32)

    def outline(self) -> Array:
        """A body's shape."""
        rng = self.rng
        corners = rng.choice([ELLIPSE, 4, 5, 6, 8], p=[0.76, 0.14, 0.03, 0.04, 0.03])
        a = self.radius * rng.triangular(0.5, 0.97, 1)
        slack = (self.radius - a) * 0.7
        a *= np.cos(np.pi / corners) if corners else 1
        b = a * (1 if self.chance(0.45) else rng.uniform(0.55, 1))
        return np.array([1, a, b, *rng.uniform(-slack, slack, 2), rng.uniform(0, 7), corners])

    def body(self, outline: Array | None = None, inset: float = 0.0) -> Array:
        shape = (self.outline() if outline is None else outline).copy()
        shape[1:3] = np.maximum(shape[1:3] - inset, 1)
        return paint(self.filled(), shape, self.warp)

    def scatter(self, values: Array, least: float, most: float, reach: float = 0.9) -> Array:
        """A shape per value, the large ones first. Sizes are shares of the radius."""
        rng, count = self.rng, len(values)
        size = np.sort(np.exp(rng.uniform(np.log(least), np.log(most), count)))[::-1] * self.radius
        aspect = np.exp(-rng.exponential(rng.choice([1e-3, 0.3, 0.7], p=[0.2, 0.5, 0.3]), count))
        place = np.sqrt(rng.random(count)) * np.exp(1j * rng.uniform(0, 7, count))
        place *= np.maximum(reach * self.radius - size, 0)
        is_polygon = rng.random(count) < rng.choice([0, 0.4, 0.9])
        corners = is_polygon * rng.choice([3, 4, 4, 5, 6], count)
        size = size * np.where(is_polygon, 0.75, 1)
        angles = rng.uniform(0, 7, count if self.chance(0.85) else 1) + np.zeros(count)
        return np.column_stack(
            [values, size, size * aspect, place.real, place.imag, angles, corners]
        )

    def count(self, least: int, most: int) -> int:
        return round(log_uniform(self.rng, least, most))

    def contained(self, content: Array) -> Array:
        """Cut to a body, which may have a wall."""
        outline = self.outline()
        body = self.body(outline)
        if self.chance(0.6):
            return content * body
        wall = self.radius * log_uniform(self.rng, 0.01, 0.12)
        inner = self.body(outline, wall)
        core = self.body(outline, wall * self.rng.uniform(1, 3)) if self.chance(0.3) else inner
        walled: Array = content * core + (body - inner) * log_uniform(self.rng, 0.3, 2)
        return walled


def _ellipses(studio: Studio) -> Array:
    rng = studio.rng
    if studio.chance(0.3):
        return 2 * random_ellipses(rng, studio.shape) * studio.body()
    outline = studio.outline()
    shell = studio.radius * log_uniform(rng, 0.015, 0.12)
    inner = outline + np.r_[0, -shell, -shell, *rng.uniform(-0.5, 0.5, 2) * shell, 0, 0]
    level = log_uniform(rng, 0.12, 0.8)
    values = rng.uniform(-1, 1, studio.count(3, 30)) * level * log_uniform(rng, 0.15, 1.2)
    content = paint(studio.filled(level), studio.scatter(values, 0.015, 0.5), studio.warp, True)
    core = studio.body(inner)
    shelled: Array = np.maximum(studio.body(outline) - core, 0) + core * np.maximum(content, 0)
    return shelled


def _solid_with_holes(studio: Studio) -> Array:
    rng = studio.rng
    largest = log_uniform(rng, 0.12, 0.45)
    holes = studio.scatter(np.zeros(studio.count(2, 40)), largest * rng.uniform(0.1, 0.7), largest)
    outline = studio.outline()
    if studio.chance(0.5):  # Each hole keeps a wall against those before it.
        walls = holes.copy()
        walls[:, 0], walls[:, 1:3] = 1, holes[:, 1:3] + studio.radius * rng.uniform(0.015, 0.08)
        holes = np.stack([walls, holes], 1)
    solid = paint(studio.filled(1), holes, studio.warp)
    if studio.chance(0.3):
        inserts = rng.uniform(0.3, 2.5, studio.count(1, 8))
        paint(solid, studio.scatter(inserts, 0.02, 0.2), studio.warp)
    if studio.chance(0.5):
        studio.warp = None
    inner = studio.body(outline, studio.radius * rng.uniform(0.03, 0.15))
    holed: Array = studio.body(outline) - inner * (1 - solid) * rng.choice([1, rng.uniform(0.8, 1)])
    return holed


def collage(studio: Studio) -> Array:
    rng = studio.rng
    count = studio.count(4, 300)
    levels = rng.random(count if studio.chance(0.6) else rng.integers(2, 5))
    contrast = 1 if studio.chance(0.6) else log_uniform(rng, 0.1, 1)
    values = 1 - contrast * rng.choice(levels, count)
    shapes = studio.scatter(values, log_uniform(rng, 0.01, 0.12), rng.uniform(0.15, 0.7), 1)
    if studio.chance(0.25):
        return paint(studio.filled(), shapes, studio.warp)
    return studio.contained(paint(studio.filled(values[0]), shapes, studio.warp))


def _porous(studio: Studio) -> Array:
    rng = studio.rng
    grain = studio.radius * log_uniform(rng, 0.025, 0.35)
    low = rng.choice([0, rng.uniform(0, 0.85)])
    if studio.chance(0.3):  # grains or bubbles
        size = min(grain / studio.radius, 0.2)
        values = np.ones(int(min(rng.uniform(0.2, 1.5) / size**2, 1500)))
        values = values * rng.uniform(rng.choice([0.5, 1]), 1, len(values))
        phase = paint(studio.filled(), studio.scatter(values, size / 2, size, 1), studio.warp)
    else:
        field = random_field(rng, studio.shape, grain, rng.choice([0, 0, 0.1]))
        level = rng.uniform(-1.2, 1.2)
        phase = above(field, level)
        if studio.chance(0.25):  # membranes
            phase = phase - above(field, level + rng.uniform(0.15, 0.7))
    content = low + (1 - low) * (phase if studio.chance(0.5) else 1 - phase)
    if studio.chance(0.35):
        third = above(random_field(rng, studio.shape, grain * rng.uniform(0.5, 2)), 1.3)
        content = content + third * (rng.uniform(0, 2) - content)
    return studio.contained(content.astype(np.float32))


def _few_parts(studio: Studio) -> Array:
    rng = studio.rng
    base = studio.contained(studio.filled(rng.choice([0, log_uniform(rng, 0.03, 0.5)])))
    base *= rng.uniform(0, 0.6)
    values = np.exp(-rng.exponential(0.6, studio.count(1, 25)))
    parts = studio.scatter(values, log_uniform(rng, 0.015, 0.15), log_uniform(rng, 0.15, 0.6))
    if studio.chance(0.3):  # tubes
        bores = parts * np.r_[rng.uniform(0, 0.5), [rng.uniform(0.5, 0.95)] * 2, 1, 1, 1, 1]
        parts = np.stack([parts, bores], 1)
    return paint(base, parts, studio.warp)


_KINDS: dict[Callable[[Studio], Array], float] = {
    _ellipses: 0.17,
    _solid_with_holes: 0.22,
    collage: 0.24,
    _porous: 0.22,
    _few_parts: 0.15,
}


def random_object(studio: Studio, is_plain: bool = False) -> Array:
    """A made or mineral thing, with the cracks, texture and shading that real ones have."""
    rng, radius = studio.rng, studio.radius
    image = list(_KINDS)[rng.choice(len(_KINDS), p=list(_KINDS.values()))](studio)
    if is_plain:
        return image.astype(np.float32)
    if studio.chance(0.35):
        lines = studio.scatter(rng.uniform(0, 0.6, studio.count(1, 12)), 0.08, 0.6)
        lines[:, 2], lines[:, 6] = rng.uniform(0.4, 2.5, len(lines)), ELLIPSE
        lines[:, 0] += studio.chance(0.2) * 1.3  # fibres rather than cracks
        image = image * paint(studio.filled(1), lines, studio.warp)
    if studio.chance(0.45):
        grain = log_uniform(rng, 2, radius / 2)
        texture = random_field(rng, studio.shape, grain, rng.uniform(0.05, 0.8))
        image = image * (1 + log_uniform(rng, 0.01, 0.2) * texture)
    if studio.chance(0.4):  # As with beam hardening, the rim looks denser and holes not empty.
        depth = _wide_blur(image, radius * rng.uniform(0.05, 0.4))
        strength = rng.uniform(0, 0.5)
        image = image * (1 - strength * depth / (np.abs(depth).max() + 1e-6)) + strength / 4 * depth
    if studio.chance(0.55):
        image = gaussian_filter(image, log_uniform(rng, 0.5, 3.5))
    if studio.chance(0.08):  # phase contrast's fringes
        image = image + rng.uniform(0.3, 2) * (image - gaussian_filter(image, rng.uniform(1.5, 4)))
    if studio.chance(0.2):
        haze = random_field(rng, studio.shape, radius * rng.uniform(0.2, 1)) + rng.uniform(-1, 3)
        image = image + log_uniform(rng, 0.003, 0.04) * haze
    return image.astype(np.float32)


def slice_window(studio: Studio, density: Array) -> Array:
    """Part of a CT slice, turned and mirrored, at its own resolution or down to the whole."""
    rng, (rows, columns) = studio.rng, studio.shape
    density = np.rot90(density if studio.chance(0.5) else density.T, int(rng.integers(4)))
    whole = min(density.shape[0] / rows, density.shape[1] / columns)
    zoom = min(rng.choice([0.5, log_uniform(rng, 0.5, 2.2)], p=[0.55, 0.45]), whole)
    size = [max(2, round(side * zoom)) for side in (rows, columns)]
    top, left = (
        round(max(side - wanted, 0) * rng.beta(3, 3))
        for side, wanted in zip(density.shape, size, strict=True)
    )
    window = from_numpy(density[top : top + size[0], left : left + size[1]].copy())
    image = interpolate(window[None, None], (rows, columns), mode="bicubic", antialias=zoom > 1)
    inside = studio.body(np.r_[1, [studio.radius] * 2, 0, 0, 0, 0] if studio.chance(0.6) else None)
    cut: Array = image[0, 0].numpy() * inside
    return cut


def medium(rng: Rng, shape: tuple[int, ...]) -> Array:
    """A container that is wider than the detector, or what a wrong open beam looks like."""
    y, x = ((np.arange(side) - (side - 1) / 2) * 2 / max(shape) for side in shape)
    radius = np.hypot(x, y[:, None])
    profile = (1 + rng.uniform(0, 3) * radius**4) * np.clip((1 - radius) * rng.uniform(4, 40), 0, 1)
    surroundings: Array = (log_uniform(rng, 0.02, 0.8) * profile).astype(np.float32)
    return surroundings


def _wide_blur(image: Array, sigma: float) -> Array:
    small = interpolate(from_numpy(image)[None, None], scale_factor=1 / 8, mode="area")
    blurred = from_numpy(gaussian_filter(small.numpy(), sigma / 8, mode="constant", axes=(2, 3)))
    large: Array = interpolate(blurred, image.shape, mode="bicubic")[0, 0].numpy()
    return large
