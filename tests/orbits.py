"""Orbits, and exact line integrals along them. None of it uses lpd."""

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.spatial.transform import Rotation

SOURCE, PITCH, CELLS, MU, WHITE = 100.0, 2.0, 40, 0.02, 50000  # Cells are 1 mm on the axis.
# value, centre x y z, half axes
BALL = [(1, 0, 0, 0, 15, 13, 9), (0.8, 6, 4, 2, 4, 4, 3), (-0.6, -6, -3, -3, 4, 3, 3)]
ROD = [(1, 0, 0, 0, 15, 13, 500), *BALL[1:], (1, -5, 5, 10, 3, 3, 3), (-0.7, 5, -4, -11, 3, 4, 3)]
BEADS = [(2, x, y, z, 3, 3, 3) for x, y, z in [(12, 0, 3), (-8, 9, -3), (-3, -11, 3), (2, 2, -3)]]
TURN = np.arange(72) * 5.0


def circle(degrees=TURN, z=0.0, tilt=0.0, slant=0.0, aside=0.0, source=SOURCE):
    """`(views, 4, 3)`, as ASTRA's cone_vec. `aside` moves the detector by cells."""
    across = Rotation.from_euler("z", slant, degrees=True).apply([PITCH, 0, 0])
    still = np.array([[0, -source, 0], [0, source, 0] + aside * across, across, [0, 0, PITCH]])
    turns = [Rotation.from_euler("xz", [-tilt, angle], degrees=True) for angle in degrees]
    vectors = np.array([turn.apply(still) for turn in turns])
    vectors[:, :2, 2] += np.reshape(z, (-1, 1))
    return vectors


def helix(feed, turns=4, views=72):
    degrees = np.arange(turns * views) * 360 / views
    return degrees, feed * (degrees - degrees.mean()) / 360


def as_parallel(vectors):
    """Those of a far source, as parallel3d_vec with the detector on the axis."""
    source, middle, across, up = vectors.swapaxes(0, 1)
    ray = (source - middle) / np.linalg.norm(source - middle, axis=1, keepdims=True)
    return np.stack([ray, (source + middle) / 2, across / 2, up / 2], 1)


def along(shapes, start, ends):
    ray = (ends - start) / np.linalg.norm(ends - start, axis=-1, keepdims=True)
    total = 0
    for value, *numbers in shapes:
        origin, way = (start - numbers[:3]) / numbers[3:], ray / numbers[3:]
        speed = (way * way).sum(-1)
        squares = (way @ origin) ** 2 - speed * (origin @ origin - 1)
        total = total + 2 * value * np.sqrt(np.maximum(squares, 0)) / speed
    return MU * total


def integrals(shapes, vectors, rows, cells=CELLS, is_curved=False):
    """`(rows, views, cells)`. A curved detector is a cylinder about the source."""
    row, cell = (a[..., None] for a in np.ix_(*(np.arange(n) - (n - 1) / 2 for n in (rows, cells))))
    views = []
    for source, middle, across, up in vectors:
        level = middle + cell * across
        if is_curved:
            radius = np.linalg.norm(middle - source)
            turn = cell * PITCH / radius
            level = (
                source + np.cos(turn) * (middle - source) + np.sin(turn) * radius * across / PITCH
            )
        views.append(along(shapes, source, level + row * up))
    return np.stack(views, 1).astype("f")


def picture(shapes, shape, centre=(0, 0, 0), size=1.0):
    """Means over 2x2x2 points a voxel."""
    z, y, x = np.ix_(*[(np.arange(2 * n) - (2 * n - 1) / 2) / 2 * size for n in shape])
    x, y, z = x + centre[0], centre[1] - y, z + centre[2]
    fine = sum(
        value * (((x - p) / a) ** 2 + ((y - q) / b) ** 2 + ((z - r) / c) ** 2 < 1)
        for value, p, q, r, a, b, c in shapes
    )
    return (MU * fine.reshape(shape[0], 2, shape[1], 2, shape[2], 2).mean((1, 3, 5))).astype("f")


def error(volume, shapes, centre=(0, 0, 0), height=np.inf, blur=0.0, axes=(1, 2)):
    """RMS within the field of view and `height` of the middle, in units of the body's value."""
    z, y, x = np.ix_(*[np.arange(n) - (n - 1) / 2 for n in volume.shape])
    inside = (np.hypot(x + centre[0], y - centre[1]) < 18) & (np.abs(z) < height)
    truth = gaussian_filter(picture(shapes, np.add(volume.shape, 6), centre), blur, axes=axes)
    wrong = np.asarray(volume) - truth[3:-3, 3:-3, 3:-3]
    return float(np.sqrt(np.mean(wrong[inside] ** 2))) / MU


def is_as_fbp(volume, shapes, centre=(0, 0, 0), height=np.inf, axes=(1, 2)):
    """Whether it is the object under the Hann filter's blur. Half a voxel's shift is too much."""
    return error(volume, shapes, centre, height, 0.85, axes) < 0.037


def ct_pd_frames(shapes, angles, heights, spots, central, sizes, shape):
    """Exact line integrals on the format's cylinder, `(columns, rows)` each."""
    near, far, pitch, row_pitch = sizes
    fan = (np.arange(1, shape[0] + 1) - central)[:, None] * pitch / far
    drop = (np.arange(1, shape[1] + 1) - (shape[1] + 1) / 2) * row_pitch

    def at(angle, radius, z):
        parts = radius * np.sin(angle), -radius * np.cos(angle), z
        return np.stack(np.broadcast_arrays(*parts), -1)

    for angle, z, spot in zip(angles, heights, spots, strict=True):
        source = at(angle + spot[0], near + spot[2], z + spot[1])
        yield along(shapes, source, at(angle, near, z) - at(angle + fan, far, drop))
