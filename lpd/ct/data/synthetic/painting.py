"""Shapes with soft edges and random fields, on a grid. Lengths are in its pixels."""

import math

import numpy as np
import scipy.fft

from lpd.common.array_type import Array
from lpd.simd.jit import kernel

ELLIPSE = 0  # as a number of corners


def paint(image: Array, shapes: Array, warp: Array | None = None, adds: bool = False) -> Array:
    """Lays shapes over the image, or adds them. `warp` shifts each pixel's (x, y) first.

    A shape is (value, two half-axes, x, y, angle, corners), about the image's centre.
    """
    if warp is None:
        warp = np.zeros((2, *image.shape), np.float32)
    table = np.asarray(shapes, np.float64).reshape(-1, 7)
    _paint(image, table, warp, float(np.abs(warp).max()), adds)
    return image


@kernel(fastmath=True)
def _paint(image: Array, shapes: Array, warp: Array, slack: float, adds: bool) -> None:
    rows, columns = image.shape
    for value, a, b, x0, y0, angle, corners in shapes:
        cos, sin = math.cos(angle), math.sin(angle)
        turns = np.arange(int(corners)) * 2 * np.pi / max(corners, 1)
        nx, ny = np.cos(turns) / a, np.sin(turns) / b
        distance = 1 / np.hypot(nx, ny)
        outer = 1 / math.cos(np.pi / corners) if corners else 1.0
        wide = outer * math.hypot(a * cos, b * sin) + slack + 1
        high = outer * math.hypot(a * sin, b * cos) + slack + 1
        x0, y0 = x0 + (columns - 1) / 2, y0 + (rows - 1) / 2
        for row in range(max(0, int(y0 - high)), min(rows, int(y0 + high) + 2)):
            for column in range(max(0, int(x0 - wide)), min(columns, int(x0 + wide) + 2)):
                dx, dy = column + warp[0, row, column] - x0, row + warp[1, row, column] - y0
                u, v = dx * cos + dy * sin, dy * cos - dx * sin
                if corners:
                    outside = -1e9
                    for k in range(len(nx)):
                        outside = max(outside, (u * nx[k] + v * ny[k] - 1) * distance[k])
                else:
                    radius = math.sqrt((u / a) ** 2 + (v / b) ** 2) + 1e-9
                    slope = math.sqrt((u / a**2) ** 2 + (v / b**2) ** 2) + 1e-9 / min(a, b)
                    outside = (radius - 1) * radius / slope
                cover = min(max(0.5 - outside, 0.0), 1.0, 2 * min(a, b))
                image[row, column] += cover * (value if adds else value - image[row, column])


def random_field(
    rng: np.random.Generator, shape: tuple[int, ...], grain: float, roughness: float = 0.0
) -> Array:
    """Mean 0 and spread 1, with features `grain` wide; with `roughness`, finer ones as well."""
    y = np.fft.fftfreq(shape[0]).astype(np.float32)[:, None]
    x = np.fft.rfftfreq(shape[1]).astype(np.float32)
    angle = rng.uniform(0, np.pi)
    stretch = math.exp(rng.exponential(0.25))
    cos, sin = math.cos(angle), math.sin(angle)
    square = ((x * cos + y * sin) * stretch) ** 2 + ((y * cos - x * sin) / stretch) ** 2
    square *= (math.pi * grain) ** 2
    envelope = (1 + square) ** (roughness - 1.5) if roughness else np.exp(-np.minimum(square, 30))
    white = rng.standard_normal((*envelope.shape, 2), np.float32).view(np.complex64)[..., 0]
    field = scipy.fft.irfft2(white * envelope, shape)
    normalised: Array = (field - field.mean()) / (field.std() + 1e-20)
    return normalised


def above(field: Array, level: float) -> Array:
    """The share of each pixel in which a smooth field exceeds the level."""
    slope = np.sqrt(sum(each**2 for each in np.gradient(field)) + 1e-12)
    share: Array = np.clip(0.5 + (field - level) / slope, 0, 1)
    return share
