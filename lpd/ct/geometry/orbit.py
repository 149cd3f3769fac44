"""A 3D scan's views as vectors, and the detector that they place. It knows no grid.

Lengths are mm. x grows with a volume's column, y against its row, and z with its slice.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from lpd.common.array_type import Array

X, Y, Z = np.eye(3)
_EXACT = 1e-6  # A vector's component below this share of its length is rounding.
_TILTED = math.radians(10)


@dataclass(frozen=True, eq=False)
class Orbit:
    """`vectors` is `(views, 12)`, as in ASTRA's `cone_vec`, `parallel3d_vec` and `cyl_cone_vec`.

    A curved detector is a cylinder of that `radius`, which touches the flat one along its middle
    column.
    """

    vectors: Array
    detector_shape: tuple[int, int]  # rows, cells
    is_parallel: bool = False
    radius: float = 0.0  # 0 for a flat detector

    @property
    def sources(self) -> Array:
        """Each view's source; for parallel rays, their direction in either sense."""
        return self.vectors[:, 0:3]

    @property
    def middles(self) -> Array:
        return self.vectors[:, 3:6]

    @property
    def cell_steps(self) -> Array:
        return self.vectors[:, 6:9]

    @property
    def row_steps(self) -> Array:
        return self.vectors[:, 9:12]

    def views(self, chosen: Any) -> Self:
        return replace(self, vectors=self.vectors[chosen])

    def flipped(self, rows: bool = False, cells: bool = False) -> Self:
        """The orbit with the detector's rows or cells numbered from the other end."""
        signs = np.repeat([1, 1, -1 if cells else 1, -1 if rows else 1], 3)
        return replace(self, vectors=self.vectors * signs)

    def in_pixels(self, centre: tuple[float, ...], pixel_size: float) -> Self:
        """Measured from the `centre` of a grid, in its pixels."""
        vectors = self.vectors.copy()
        vectors[:, 3:6] -= centre
        if not self.is_parallel:
            vectors[:, 0:3] -= centre
        return replace(self, vectors=vectors / pixel_size, radius=self.radius / pixel_size)

    def with_detector(self, shape: tuple[int, int], shift: Array, stretch: Array) -> Self:
        """Another detector, moved by `shift` pixels that are `stretch` times as large."""
        middles, cell_steps = self._along_row(np.array([shift[1]]))
        vectors = np.hstack(
            [
                self.sources,
                middles[:, 0] + shift[0] * self.row_steps,
                cell_steps[:, 0] * stretch[1],
                self.row_steps * stretch[0],
            ]
        )
        return replace(self, vectors=vectors, detector_shape=shape)

    def cells(self) -> Array:
        """`(views, cells, 3)`: where each column crosses the detector's middle row."""
        return self._along_row(centred(self.detector_shape[1]))[0]

    def along_middle_row(self) -> Array:
        """`(views, cells, 3)`."""
        return self._along_row(centred(self.detector_shape[1]))[0]

    def corners(self) -> Array:
        """`(views, 4, 3)`: the detector's four outermost pixels."""
        rows, cells = self.detector_shape
        ends = self._along_row(centred(cells)[[0, -1]])[0]
        half = self.row_steps[:, None] * (rows - 1) / 2
        return np.hstack([ends - half, ends + half])

    def _along_row(self, cells: Array) -> tuple[Array, Array]:
        """Places on the middle row, so many cells from its middle; and the step of a cell there."""
        middles, steps = self.middles[:, None], self.cell_steps[:, None]
        if not self.radius:
            return middles + cells[:, None] * steps, steps
        pitch = length(steps)[..., None]
        normals = self.normals[:, None]
        turn = cells[:, None] * pitch / self.radius
        sin, cos = np.sin(turn), np.cos(turn)
        places = middles + self.radius * (sin * steps / pitch + (cos - 1) * normals)
        return places, cos * steps - sin * pitch * normals

    def rays_to(self, points: Array) -> Array:
        """The direction of the ray through each of `points`, which are `(views, n, 3)`."""
        if self.is_parallel:
            return np.broadcast_to(self.directions[:, None], points.shape)
        rays: Array = points - self.sources[:, None]
        return rays

    @cached_property
    def directions(self) -> Array:
        """The unit vector of each view's ray to the detector's middle."""
        return unit(-self.sources if self.is_parallel else self.middles - self.sources)

    @cached_property
    def normals(self) -> Array:
        """The detector's unit normal in each view, pointing away from the source."""
        normals = unit(np.cross(self.cell_steps, self.row_steps))
        return normals * np.sign(dot(normals, self.directions))[:, None]

    @cached_property
    def matrices(self) -> Array:
        """`(views, 3, 4)`, from (x, y, z, 1) to (cell, row, 1) times the point's depth.

        Cells and rows count from the middle of a flat detector, whose own depth is one.
        """
        third = self.directions if self.is_parallel else self.middles - self.sources
        inverse = np.linalg.inv(np.stack([self.cell_steps, self.row_steps, third], 2))
        origins = self.middles if self.is_parallel else self.sources
        matrices = np.concatenate([inverse, -inverse @ origins[..., None]], 2)
        if self.is_parallel:
            matrices[:, 2] = 0, 0, 0, 1
        return matrices

    @cached_property
    def is_upright(self) -> bool:
        """Whether rows are level and columns run along z, so that a column's rays share a path."""
        rises = self.row_steps[:, 2]
        is_level = np.abs(self.cell_steps[:, 2]) <= _EXACT * length(self.cell_steps)
        is_plumb = length(self.row_steps[:, :2]) <= _EXACT * np.abs(rises)
        is_one_way = np.all(rises > 0) or np.all(rises < 0)
        return bool(is_level.all() and is_plumb.all() and is_one_way)

    @cached_property
    def axis(self) -> Array:
        """What the views turn about, through the origin. The source moves the way cells count."""
        changes = self.directions - self.directions.mean(0)
        least_changing = np.linalg.eigh(changes.T @ changes)[1][:, 0]
        usual = Z, unit(self.row_steps.mean(0)), unit(self.cell_steps.mean(0))
        for axis in (*usual, least_changing):
            is_steady = np.linalg.norm(changes @ axis) <= 0.4 * np.linalg.norm(changes) + _EXACT
            if is_steady and length(np.cross(self.directions, axis)).min() > 0.2:
                break
        is_forward = dot(np.cross(axis, self.sources), self.cell_steps).sum() >= 0
        turned: Array = axis if is_forward else -axis
        return turned

    @cached_property
    def angles(self) -> Array:
        """The source's angles about the axis, running on from turn to turn."""
        first = X if abs(self.axis[0]) < 0.9 else Y
        first = unit(first - (first @ self.axis) * self.axis)
        second = np.cross(self.axis, first)
        return np.unwrap(np.arctan2(self.sources @ first, -self.sources @ second))

    @cached_property
    def motions(self) -> Array:
        """How the source moves for each radian of turning. For parallel rays, their direction."""
        motions: Array = np.cross(self.axis, -self.directions if self.is_parallel else self.sources)
        return motions

    @cached_property
    def aims(self) -> Array:
        """Per view, the point on the axis that is nearest to the ray to the detector's middle."""
        climb = self.directions @ self.axis
        heights = self.middles @ self.axis - climb * dot(self.middles, self.directions)
        aims: Array = np.outer(heights / np.maximum(1 - climb**2, _EXACT), self.axis)
        return aims

    def projected(self, points: Array) -> tuple[Array, Array, Array]:
        """The cells, rows and depths of `points`, which are `(views, n, 3)`, as in `matrices`."""
        mapped = self.matrices[..., :3] @ points.swapaxes(1, 2) + self.matrices[..., 3:]
        cells, rows, depths = mapped.swapaxes(0, 1)
        ahead = np.maximum(depths, _EXACT)
        return cells / ahead, rows / ahead, depths

    @cached_property
    def magnification(self) -> float:
        return 1 / float(self.projected(self.aims[:, None])[2].mean())

    @cached_property
    def elevation(self) -> float:
        """The usual angle between the detector's normal or parallel rays, and the plane of turning.

        A detector that faces along the axis, as in planar laminography, goes by its middle ray.
        """
        facing = self.directions if self.is_parallel else self.normals
        if np.abs(facing @ self.axis).mean() > 0.98:
            facing = self.directions
        return float(np.arcsin(np.abs(facing @ self.axis).clip(0, 1)).mean())

    @property
    def is_tilted(self) -> bool:
        """Whether the rays cross the slices at a slope, as in laminography and tomosynthesis."""
        return self.elevation > _TILTED or abs(self.axis[2]) < math.cos(_TILTED)

    @cached_property
    def heights(self) -> Array:
        """The heights of the `aims` along the axis, counted the way z counts."""
        heights: Array = self.aims @ (self.axis if self.axis[2] >= 0 else -self.axis)
        return heights

    @cached_property
    def seen_height(self) -> float:
        """How much of the axis one view sees."""
        pitch = float(length(self.row_steps).mean()) / self.magnification
        return self.detector_shape[0] * pitch / math.cos(self.elevation)

    @cached_property
    def travels(self) -> bool:
        """Whether the views move along the axis, as in a helix or a stack of scans."""
        travel = np.ptp(self.heights)
        row = self.seen_height / self.detector_shape[0]
        if np.ptp(self.angles) > 2.2 * np.pi:
            return bool(travel > min(2 * row, self.seen_height / 4))
        return bool(travel > self.seen_height / 4)

    def views_seeing(self, heights: Array) -> Array:
        """How many views see the axis at each of these heights."""
        ordered = np.sort(self.heights)
        half = self.seen_height / 2
        return np.searchsorted(ordered, heights + half) - np.searchsorted(ordered, heights - half)

    @cached_property
    def visible_share(self) -> float:
        """The share of the views that see a voxel, away from the ends of the travel."""
        if not self.travels:
            return 1.0
        low, high = np.percentile(self.heights, [30, 70])
        inner = np.linspace(low, high, 32)
        return max(float(self.views_seeing(inner).mean()), 1) / len(self.vectors)

    @cached_property
    def angle_step(self) -> float:
        steps = np.abs(np.diff(self.angles))
        steps = steps[steps > _EXACT]
        if not len(steps):
            return np.pi
        # A mean, since a flying focal spot makes long and short steps by turns.
        return float(steps[steps < 4 * np.median(steps)].mean())


def orbit_in_pixels(geometry: Any, slices: int) -> Orbit:
    """Any geometry's rays, in pixels from its grid's centre. One in 2D gets a row a slice."""
    if geometry.rays_cross_slices:
        orbit: Orbit = geometry.orbit.in_pixels(geometry.centre, geometry.pixel_size)
        return orbit
    vectors = np.zeros((len(geometry.angles), 4, 3))
    vectors[:, :3, :2] = np.reshape(geometry.vectors(), (-1, 3, 2))
    vectors[:, 3] = geometry.pixel_size * Z
    detector = slices, geometry.detector_count
    orbit = Orbit(vectors.reshape(-1, 12), detector, not geometry.is_divergent)
    return orbit.in_pixels((*geometry.centre, 0), geometry.pixel_size)


def centred(count: int) -> Array:
    return np.arange(count) - (count - 1) / 2


def dot(first: Array, second: Array) -> Array:
    products: Array = np.einsum("...i,...i", first, second)
    return products


def length(vectors: Array) -> Array:
    return np.sqrt(dot(vectors, vectors))


def unit(vectors: Array) -> Array:
    units: Array = vectors / np.maximum(length(vectors), 1e-300)[..., None]
    return units
