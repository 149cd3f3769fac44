"""Solids with soft edges, random fields and cells, in a block of voxels.

Lengths are in its pixels, about its centre, in the order (z, y, x). Its slices lie `step` apart.
"""

import math

import numpy as np
from scipy.spatial.transform import Rotation

from lpd.common.array_type import Array
from lpd.simd.jit import kernel

ELLIPSOID, BOX, ROD, CRYSTAL = range(4)
_WAVES = 160  # in a random field


class Block:
    """One object is drawn in it, inside a cylinder of `radius` pixels."""

    def __init__(
        self, rng: np.random.Generator, shape: tuple[int, ...], radius: float, step: float
    ) -> None:
        self.rng, self.shape, self.radius, self.step = rng, shape, radius, step
        self.height = shape[0] * step
        self.z, self.y, self.x = (
            ((np.arange(n) - (n - 1) / 2) * spacing).astype(np.float32)
            for n, spacing in zip(shape, (step, 1, 1), strict=True)
        )

    def chance(self, probability: float) -> bool:
        return self.rng.random() < probability

    def filled(self, value: float = 0.0) -> Array:
        return np.full(self.shape, value, np.float32)

    def turns(self, count: int, spread: float | None = None) -> Array:
        """Rotation matrices: any; or within `spread` radians of one, which is often upright."""
        if spread is None:
            return np.asarray(Rotation.random(count, self.rng).as_matrix())
        mean = Rotation.from_rotvec([self.rng.uniform(0, 7), 0, 0])
        mean = mean if self.chance(0.4) else Rotation.random(None, self.rng)
        each = Rotation.from_rotvec(self.rng.normal(0, spread, (count, 3)))
        return np.asarray((each * mean).as_matrix())

    def along(self, direction: Array) -> Array:
        """Each voxel's place along a direction."""
        z, y, x = np.asarray(direction, np.float32)
        place: Array = (z * self.z[:, None] + y * self.y)[..., None] + x * self.x
        return place

    def points(self, count: int, margin: float) -> Array:
        """Spread evenly over the cylinder, and `margin` above and below the block."""
        rng = self.rng
        place = self.radius * np.sqrt(rng.random(count)) * np.exp(1j * rng.uniform(0, 7, count))
        z = rng.uniform(-1, 1, count) * (self.height / 2 + margin)
        return np.column_stack([z, place.real, place.imag])

    def how_many(self, size: float, filling: float, most: int) -> int:
        """The number of `points` at which balls of this radius fill that share of space."""
        space = np.pi * self.radius**2 * (self.height + 2 * size)
        return int(np.clip(filling * space / (4 / 3 * np.pi * size**3), 2, most))

    def field(self, grain: float, roughness: float = 0.0) -> Array:
        """Mean 0 and spread 1, with features `grain` wide; with `roughness`, finer ones as well."""
        rng = self.rng
        stretch = np.exp(rng.normal(0, rng.choice([0.1, 0.5]), 3))
        finer = np.exp(rng.uniform(0, 3 if roughness else 0, _WAVES))
        waves = (rng.standard_normal((_WAVES, 3)) * stretch) @ self.turns(1)[0]
        waves = (waves * finer[:, None] * 1.4 / grain).astype(np.float32)
        sizes = finer ** (roughness - 1.2)
        sizes = (sizes * np.sqrt(2 / np.sum(sizes**2))).astype(np.float32)
        phases = rng.uniform(0, 2 * np.pi, _WAVES).astype(np.float32)
        z = sizes * np.exp(1j * (self.z[:, None] * waves[:, 0] + phases))
        y, x = (
            np.exp(1j * self.y[:, None] * waves[:, 1]),
            np.exp(-1j * self.x[:, None] * waves[:, 2]),
        )
        # The real part of the sum of the waves, as one matrix product.
        rows = (z[:, None] * y).astype(np.complex64).reshape(-1, _WAVES).view(np.float32)
        field: Array = (rows @ x.astype(np.complex64).view(np.float32).T).reshape(self.shape)
        return field

    def carve(
        self,
        volume: Array,
        values: Array,
        half_axes: Array,
        centres: Array,
        turns: Array,
        kinds: Array | int = ELLIPSOID,
        adds: bool = False,
    ) -> Array:
        """Lays solids over the volume, or adds them. A rod lies along its first axis."""
        kinds = np.broadcast_to(kinds, len(values)).astype(np.int64)
        solids = (np.array(each, np.float64) for each in (values, half_axes, centres, turns))
        _carve(volume, *solids, kinds, float(self.step), adds)
        return volume

    def cells(self, points: Array) -> tuple[Array, Array, Array]:
        """Per voxel, its nearest point, and how far the two nearest walls of that cell are."""
        found = np.empty((3, *self.shape), np.float32)
        _cells(found, self.z, self.y, self.x, points.astype(np.float32))
        return found[0].astype(int), found[1], found[2]


@kernel(inline="always")
def _outside(kind: int, u: float, v: float, w: float, a: float, b: float, c: float) -> float:
    """Roughly the distance from a solid's surface."""
    if kind in (BOX, CRYSTAL):
        faces = max(abs(u) - a, abs(v) - b, abs(w) - c)
        corners = (abs(u) / a + abs(v) / b + abs(w) / c - 1.6) / math.sqrt(a**-2 + b**-2 + c**-2)
        return faces if kind == BOX else max(faces, corners)
    ends = abs(u) - a
    u = 0.0 if kind == ROD else u
    radius = math.sqrt((u / a) ** 2 + (v / b) ** 2 + (w / c) ** 2) + 1e-9
    slope = math.sqrt((u / a**2) ** 2 + (v / b**2) ** 2 + (w / c**2) ** 2) + 1e-9 / min(a, b, c)
    return max((radius - 1) * radius / slope, ends)


@kernel(fastmath=True)
def _carve(
    volume: Array,
    values: Array,
    half_axes: Array,
    centres: Array,
    turns: Array,
    kinds: Array,
    step: float,
    adds: bool,
) -> None:
    slices, rows, columns = volume.shape
    for n in range(len(values)):
        a, b, c = half_axes[n]
        turn = turns[n]
        # An ellipsoid around the solid bounds its section in each slice, and in each row.
        outer = (half_axes[n] + 1) * (1.0 if kinds[n] == ELLIPSOID else 1.74)
        form = np.zeros((3, 3))
        for i, j, k in np.ndindex(3, 3, 3):
            form[i, j] += turn[i, k] * turn[j, k] / outer[k] ** 2
        for at in range(slices):
            z = (at - (slices - 1) / 2) * step - centres[n, 0]
            for row in range(rows if abs(z) < outer.max() else 0):
                y = row - (rows - 1) / 2 - centres[n, 1]
                middle = -(form[0, 2] * z + form[1, 2] * y) / form[2, 2]
                rest = form[0, 0] * z * z + 2 * form[0, 1] * z * y + form[1, 1] * y * y
                square = middle**2 + (1 - rest) / form[2, 2]
                if square <= 0:
                    continue
                origin = (columns - 1) / 2 + centres[n, 2]
                half = math.sqrt(square)
                first = int(origin + middle - half)
                stop = int(origin + middle + half) + 2
                for column in range(max(0, first), min(columns, stop)):
                    x = column - origin
                    u = turn[0, 0] * z + turn[1, 0] * y + turn[2, 0] * x
                    v = turn[0, 1] * z + turn[1, 1] * y + turn[2, 1] * x
                    w = turn[0, 2] * z + turn[1, 2] * y + turn[2, 2] * x
                    outside = _outside(kinds[n], u, v, w, a, b, c)
                    cover = min(max(0.5 - outside, 0.0), 1.0, 2 * min(a, b, c))
                    old = 0.0 if adds else volume[at, row, column]
                    volume[at, row, column] += cover * (values[n] - old)


@kernel(fastmath=True)
def _cells(found: Array, zs: Array, ys: Array, xs: Array, points: Array) -> None:
    for at, row in np.ndindex(len(zs), len(ys)):
        across = (points[:, 0] - zs[at]) ** 2 + (points[:, 1] - ys[row]) ** 2
        # Only the points near this row of voxels can own one of them.
        near = np.argsort(across)[:32]
        for column in range(len(xs)):
            first = second = third = np.inf
            nearest = other = last = near[0]
            for n in near:
                square = across[n] + (points[n, 2] - xs[column]) ** 2
                if square < first:
                    first, second, third, nearest, other, last = (
                        square,
                        first,
                        second,
                        n,
                        nearest,
                        other,
                    )
                elif square < second:
                    second, third, other, last = square, second, n, other
                elif square < third:
                    third, last = square, n
            found[0, at, row, column] = nearest
            found[1, at, row, column] = (second - first) / (2 * _apart(points, nearest, other))
            found[2, at, row, column] = (third - first) / (2 * _apart(points, nearest, last))


@kernel(inline="always")
def _apart(points: Array, i: int, j: int) -> float:
    z, y, x = points[i, 0] - points[j, 0], points[i, 1] - points[j, 1], points[i, 2] - points[j, 2]
    return math.sqrt(z * z + y * y + x * x) + 1e-9
