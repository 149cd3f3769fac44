"""Ellipse phantoms on the square [-1, 1]^2, with y pointing up."""

import math
from typing import Any

import numpy as np

from lpd.common.array_type import Array
from lpd.simd.jit import kernel

# Toft's contrast-enhanced table: value, two half-axes, centre x and y, angle.
_SHEPP_LOGAN = [
    (1.0, 0.69, 0.92, 0.0, 0.0, 0.0),
    (-0.8, 0.6624, 0.874, 0.0, -0.0184, 0.0),
    (-0.2, 0.11, 0.31, 0.22, 0.0, math.radians(-18)),
    (-0.2, 0.16, 0.41, -0.22, 0.0, math.radians(18)),
    (0.1, 0.21, 0.25, 0.0, 0.35, 0.0),
    (0.1, 0.046, 0.046, 0.0, 0.1, 0.0),
    (0.1, 0.046, 0.046, 0.0, -0.1, 0.0),
    (0.1, 0.046, 0.023, -0.08, -0.605, 0.0),
    (0.1, 0.023, 0.023, 0.0, -0.606, 0.0),
    (0.1, 0.023, 0.046, 0.06, -0.605, 0.0),
]


def shepp_logan(shape: tuple[int, ...], refine: int = 1) -> Array:
    return draw_ellipses(np.array(_SHEPP_LOGAN), shape, refine)


def random_ellipses(rng: np.random.Generator, shape: tuple[int, ...], refine: int = 1) -> Array:
    """The paper's training distribution: about 50 ellipses, summed and not clipped."""
    count = rng.poisson(50)
    values = (rng.random(count) - 0.5) * rng.exponential(0.4, count)
    half_axes = rng.exponential(0.2, (2, count))
    centres = rng.uniform(-1, 1, (2, count))
    angles = rng.uniform(0, 2 * np.pi, count)
    return draw_ellipses(np.column_stack([values, *half_axes, *centres, angles]), shape, refine)


def random_disc(rng: np.random.Generator, shape: tuple[int, ...], refine: int = 1) -> Array:
    """A solid of density near one with holes in it, as in industrial CT.

    Holes overlap and are cut by other ellipses, which gives them corners. As with beam hardening,
    the rim looks denser and holes not quite empty. Edges are anti-aliased.
    """

    def covered(count: Any, least: float, most: float, reach: float) -> Array:
        half_axes, centres = rng.uniform(least, most, (2, count)), rng.uniform(-1, 1, (2, count))
        table = [np.ones(count), *half_axes, *(reach * centres), rng.uniform(0, np.pi, count)]
        return draw_ellipses(np.column_stack(table), shape, 2 * refine) > 0

    radius = rng.uniform(0.75, 0.97)
    body = covered(1, radius - 0.03, radius, 1 - radius)
    holes = covered(rng.integers(2, 20), 0.02, 0.28, 0.6) & ~covered(rng.poisson(4), 0.02, 0.4, 0.8)
    y, x = (np.linspace(-1, 1, side) for side in body.shape)
    density = rng.uniform(0.6, 1.2) * (1 + rng.uniform(0, 0.6) * (x**2 + y[:, None] ** 2) ** 2)
    density = density + 0.05 * random_ellipses(rng, shape, 2 * refine)
    fine = (body * np.where(holes, rng.uniform(0, 0.2), density)).astype(np.float32)
    return (fine[::2, ::2] + fine[1::2, ::2] + fine[::2, 1::2] + fine[1::2, 1::2]) / 4


def draw_ellipses(table: Array, shape: tuple[int, ...], refine: int = 1) -> Array:
    """Samples at `refine` x `refine` points per pixel. As in ODL, edge pixels lie on -1 and 1."""
    y, x = (
        (np.arange(side * refine) - (side * refine - 1) / 2) * 2 / (refine * max(side - 1, 1))
        for side in shape
    )
    image = np.zeros((len(y), len(x)), np.float32)
    _add_ellipses(image, x, -y, table)
    return image


@kernel()
def _add_ellipses(image: Array, x: Array, y: Array, table: Array) -> None:
    for value, a, b, centre_x, centre_y, angle in table:
        cos, sin = math.cos(angle), math.sin(angle)
        half_height = math.hypot(a * sin, b * cos)
        for row in range(len(y)):
            dy = y[row] - centre_y
            if abs(dy) <= half_height:
                middle = centre_x + dy * (a * a - b * b) * sin * cos / half_height**2
                half_chord = a * b * math.sqrt(half_height**2 - dy**2) / half_height**2
                first = np.searchsorted(x, middle - half_chord)
                image[row, first : np.searchsorted(x, middle + half_chord, "right")] += value
