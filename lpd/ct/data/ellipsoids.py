"""Random phantoms in 3D: the paper's ellipses, with a third axis."""

import sys
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from lpd.common.array_type import Array
from lpd.common.errors import positive_number, whole_number
from lpd.core.forward_model import ForwardModel
from lpd.core.noise import GaussianNoise
from lpd.ct.data.simulated import SimulatedScans, dose_range
from lpd.ct.geometry import Geometry
from lpd.data.splits import SPLITS

_MEAN_COUNT = 100


class EllipsoidsData(SimulatedScans):
    """Random ellipsoids, for networks in 3D. Images are `(batch, slices, rows, columns)`.

    >>> cone = lpd.ConeBeam((16, 32, 32), 1.0, 40, (24, 48), 2.0, 100, 100)
    >>> lpd.EllipsoidsData(cone, test_count=8).count("test")
    8
    """

    has_volumes = True
    window = (-0.5, 0.5)

    def __init__(
        self,
        forward_model: ForwardModel | Geometry,
        noise_level: float = 0.05,
        val_count: int = 4,
        test_count: int = 16,
        train_noise_level: Any = None,
        **shared: Any,
    ) -> None:
        noise = GaussianNoise(positive_number("noise_level", noise_level, or_zero=True))
        levels = dose_range("train_noise_level", train_noise_level)
        super().__init__(forward_model, noise, train_range=levels, **shared)
        self.counts = {
            "train": sys.maxsize,
            "val": whole_number("val_count", val_count),
            "test": whole_number("test_count", test_count),
        }

    def training_image(self, rng: np.random.Generator, position: int) -> Array:
        return random_ellipsoids(rng, tuple(side * self.refine for side in self.shape))

    def held_out_image(self, split: str, index: int) -> Array:
        return self.training_image(np.random.default_rng([SPLITS.index(split), index]), index)

    def test_set_name(self) -> str:
        return "held-out phantoms"

    def count(self, split: str) -> int:
        return self.counts[split]


def random_ellipsoids(rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """Summed and not clipped, in the cube [-1, 1]^3. Values are drawn as the paper's are."""
    count = rng.poisson(_MEAN_COUNT)
    values = (rng.random(count) - 0.5) * rng.exponential(0.4, count)
    half_axes = 0.03 + rng.exponential(0.2, (count, 3))
    centres = rng.uniform(-1, 1, (count, 3))
    turns = Rotation.from_quat(rng.normal(size=(count, 4))).as_matrix()
    places = [np.linspace(-1, 1, 2 * side + 1, dtype=np.float32)[1::2] for side in shape]
    volume = np.zeros(shape, np.float32)
    for value, halves, centre, turn in zip(values, half_axes, centres, turns, strict=True):
        # Only the voxels in the ellipsoid's bounding box are visited.
        reach = np.linalg.norm(turn * halves, axis=1)
        box = tuple(
            slice(*np.searchsorted(places[axis], centre[axis] + [-reach[axis], reach[axis]]))
            for axis in range(3)
        )
        z, y, x = np.ix_(*(places[axis][box[axis]] - centre[axis] for axis in range(3)))
        distances = sum((a * z + b * y + c * x) ** 2 for a, b, c in (turn / halves).T)
        volume[box] += np.float32(value) * (distances < 1)
    return volume
