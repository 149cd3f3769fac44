"""The random shapes that objects are made of."""

import numpy as np

from lpd.common.array_type import Array
from lpd.common.draws import log_uniform
from lpd.ct.data.synthetic.painting import ELLIPSE, paint, random_field


class Canvas:
    """Draws one object inside a circle of `radius` pixels."""

    def __init__(self, rng: np.random.Generator, shape: tuple[int, ...], radius: float) -> None:
        self.rng, self.shape, self.radius = rng, shape, radius
        self.warp = None
        if self.chance(0.45):
            grain = self.length(0.05, 0.5)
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

    def scatter(self, values: Array, smallest: float, largest: float, reach: float = 0.9) -> Array:
        """A shape per value, the large ones first. Sizes are shares of the radius."""
        rng, count = self.rng, len(values)
        size = np.exp(rng.uniform(np.log(smallest), np.log(largest), count))
        size = np.sort(size)[::-1] * self.radius
        aspect = np.exp(-rng.exponential(rng.choice([1e-3, 0.3, 0.7], p=[0.2, 0.5, 0.3]), count))
        place = np.sqrt(rng.random(count)) * np.exp(1j * rng.uniform(0, 7, count))
        place *= np.maximum(reach * self.radius - size, 0)
        is_polygon = rng.random(count) < rng.choice([0, 0.4, 0.9])
        corners = np.where(is_polygon, rng.choice([3, 4, 4, 5, 6], count), 0)
        size = size * np.where(is_polygon, 0.75, 1)
        angles = rng.uniform(0, 7, count if self.chance(0.85) else 1) + np.zeros(count)
        return np.column_stack(
            [values, size, size * aspect, place.real, place.imag, angles, corners]
        )

    def length(self, least: float, most: float) -> float:
        """A random length in pixels, between these shares of the radius."""
        return self.radius * log_uniform(self.rng, least, most)

    def count(self, least: int, most: int) -> int:
        return round(log_uniform(self.rng, least, most))

    def contained(self, content: Array) -> Array:
        """Cut to a body, which may have a wall."""
        outline = self.outline()
        body = self.body(outline)
        if self.chance(0.6):
            return content * body
        wall = self.length(0.01, 0.12)
        inner = self.body(outline, wall)
        core = self.body(outline, wall * self.rng.uniform(1, 3)) if self.chance(0.3) else inner
        walled: Array = content * core + (body - inner) * log_uniform(self.rng, 0.3, 2)
        return walled
