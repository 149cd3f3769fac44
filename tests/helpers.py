"""Small inputs and closed forms that several test files use."""

import h5py
import numpy as np
import torch

import lpd

TINY_DATA = ["data.downscale=8", "data.val_count=2", "data.test_count=2"]
TINY = [*TINY_DATA, "method.iterations=2", "method.width=4", "trainer.max_steps=4"]
PARALLEL = lpd.ParallelBeam((18, 22), 1.5, 12, 33, 1.4)
FAN = lpd.FanBeam((20, 20), 2.0, 24, 36, 3.0, 90, 70)


def relative_error(result, expected):
    result, expected = np.asarray(result, float), np.asarray(expected, float)
    return np.linalg.norm(result - expected) / np.linalg.norm(expected)


def random_geometry(seed):
    rng = np.random.default_rng(seed)
    rows, columns = rng.integers(24, 60, 2)
    pixel, views = rng.uniform(0.2, 3), int(rng.integers(1, 30))
    shared = {
        "image_shape": (rows, rows if seed % 3 else columns),
        "pixel_size": pixel,
        "angles": views if seed % 4 < 2 else rng.uniform(-7, 7, views),
        "detector_count": int(rng.integers(60, 120)),
        "detector_spacing": pixel * rng.uniform(0.7, 1.4),
        "detector_offset": pixel * rng.uniform(-3, 3) * (seed % 5 < 2),
    }
    if seed % 2:
        return lpd.FanBeam(**shared, source_distance=120 * pixel, detector_distance=50 * pixel)
    return lpd.ParallelBeam(**shared)


def blob(geometry):
    """An off-centre Gaussian and its line integrals, from ASTRA's documented conventions."""
    g, (rows, columns) = geometry, geometry.image_shape
    size = min(rows, columns) * g.pixel_size
    cx, cy, sigma = 0.13 * size, -0.08 * size, 0.09 * size
    x = (np.arange(columns) - (columns - 1) / 2) * g.pixel_size
    y = ((rows - 1) / 2 - np.arange(rows))[:, None] * g.pixel_size
    image = np.exp(-((x - cx) ** 2 + (y - cy) ** 2) / (2 * sigma**2))

    cos, sin = np.cos(g.angles)[:, None], np.sin(g.angles)[:, None]
    u = (np.arange(g.detector_count) - (g.detector_count - 1) / 2) * g.detector_spacing
    u = u + g.detector_offset
    along, towards_detector = cx * cos + cy * sin, -cx * sin + cy * cos
    distance = u - along
    if isinstance(g, lpd.FanBeam):
        length = g.source_distance + g.detector_distance
        u = length * np.tan(u / length) if g.detector == "curved" else u
        distance = (u * (g.source_distance + towards_detector) - along * length) / np.hypot(
            u, length
        )
    sinogram = np.sqrt(2 * np.pi) * sigma * np.exp(-(distance**2) / (2 * sigma**2))
    return torch.tensor(image).float(), torch.tensor(sinogram).float()


# value, centre and half-axes as (z, y, x), in shares of the volume's half sides
ELLIPSOIDS = [
    (1.0, (0, 0, 0), (0.8, 0.85, 0.8)),
    (0.6, (0.3, 0.3, -0.25), (0.25, 0.2, 0.3)),
    (-0.7, (-0.3, -0.3, 0.2), (0.2, 0.3, 0.2)),
    (0.8, (-0.1, 0.35, 0.4), (0.12, 0.12, 0.12)),
]


def ellipsoids(g, table=ELLIPSOIDS):
    """Voxel means and exact line integrals for a cone beam."""
    half = np.array(g.image_shape) * g.pixel_size / 2
    z, y, x = ((np.arange(2 * n) + 0.5) / n - 1 for n in g.image_shape)
    points = np.meshgrid(z, -y, x, indexing="ij", sparse=True)
    cos, sin = np.cos(g.angles)[:, None], np.sin(g.angles)[:, None]
    u, far = g.detector_positions(), g.source_distance + g.detector_distance
    source = [0, -g.source_distance * cos, g.source_distance * sin]
    ray = [g.row_positions()[:, None, None], u * sin + far * cos, u * cos - far * sin]
    volume = integrals = 0
    for value, centre, axes in table:
        inside = sum(((p - c) / a) ** 2 for p, c, a in zip(points, centre, axes, strict=True)) < 1
        volume = volume + value * inside
        o = [(source[i] / half[i] - centre[i]) / axes[i] for i in range(3)]
        e = [ray[i] / half[i] / axes[i] for i in range(3)]
        ee, oe, oo = (sum(a[i] * b[i] for i in range(3)) for a, b in [(e, e), (o, e), (o, o)])
        chord = 2 * np.sqrt(np.maximum(oe**2 - ee * (oo - 1), 0)) / ee
        integrals = integrals + value * chord * np.sqrt(sum(part**2 for part in ray))
    volume = torch.nn.functional.avg_pool3d(torch.tensor(volume)[None], 2)[0]
    return volume.float(), torch.tensor(integrals).float()


# value, centre x and y, and radius, in shares of the object's radius
DISCS = [(1, 0, 0.08, 0.9), (0.9, 0.4, 0.3, 0.2), (-0.7, -0.35, -0.2, 0.22), (1.2, 0.1, -0.5, 0.08)]


def discs(g, radius, table=DISCS, mu=0.015):
    """Pixel means and exact line integrals, for a parallel or fan beam."""
    y, x = ((np.arange(4 * n) - (4 * n - 1) / 2) * g.pixel_size / 4 for n in g.image_shape)
    turned = g.angles[:, None] - g.fan_angles()
    image = sinogram = 0
    for value, *lengths in table:
        cx, cy, r = radius * np.array(lengths)
        image = image + value * ((x - cx) ** 2 + (y[:, None] + cy) ** 2 < r**2)
        miss = g.ray_distances() - cx * np.cos(turned) - cy * np.sin(turned)
        sinogram = sinogram + 2 * value * np.sqrt(np.maximum(r**2 - miss**2, 0))
    means = image.reshape(g.image_shape[0], 4, -1, 4).mean((1, 3))
    return np.float32(mu * means), np.float32(mu * sinogram)


def parallel(degrees, cells=128, axis=None):
    offset = 0 if axis is None else (cells - 1) / 2 - axis
    return lpd.ParallelBeam((cells, cells), 1, np.radians(degrees), cells, 1, offset)


def psnr_inside(image, truth, g):
    error = (np.asarray(image) - np.asarray(truth))[..., g.field_of_view()]
    return 10 * np.log10(np.ptp(np.asarray(truth)) ** 2 / np.mean(error**2))


def write_exchange(path, counts, degrees, flat=2e4, dark=0.0, **options):
    counts = counts if counts.ndim == 3 else counts[:, None]
    with h5py.File(path, "w") as file:
        file.create_dataset("exchange/data", data=counts, **options)
        file["exchange/theta"] = degrees
        for name, level in [("data_white", flat), ("data_dark", dark)]:
            if level is not None:
                file[f"exchange/{name}"] = np.full((3, *counts.shape[1:]), level, "f")
    return path


def write_store(path, names=("a", "b", "c"), side=32):
    """Three slices per patient; a slice's centre is 100 * patient + slice HU."""
    y, x = np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
    with h5py.File(path, "w") as file:
        for number, name in enumerate(names):
            hu = [np.where(x**2 + y**2 < 0.6, 100 * number + i, -1000) for i in range(3)]
            file[f"patients/{name}/hu"] = np.array(hu, np.int16)
    return path


def same_weights(first, second):
    a, b = (lpd.load(folder).state_dict() for folder in (first, second))
    return all(torch.equal(a[key], b[key]) for key in a)
