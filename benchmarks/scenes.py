"""Random scans of discs with their exact line integrals: any angles, signs, widths and doses."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import lpd
from lpd.common.array_type import Array
from lpd.ct.extent import is_cut_off
from lpd.ct.geometry import Geometry

ANGLES = ("even", "few", "random", "clustered", "golden", "wedge")
SIGNS = ("positive", "positive", "negative grains", "grains alone", "negative")
Rng = np.random.Generator


class Scene(NamedTuple):
    label: str
    geometry: Geometry
    sinogram: Tensor
    truth: Tensor

    def error(self, image: Tensor) -> float:
        """Inside the field of view, as a share of the object."""
        inside = torch.from_numpy(self.geometry.field_of_view())
        return float((image - self.truth)[inside].norm() / self.truth[inside].norm())

    def fbp(self) -> Tensor:
        """As `lpd reconstruct --model fbp` makes it."""
        truncated = is_cut_off(self.sinogram.numpy(), self.geometry)
        return lpd.fbp(self.sinogram, self.geometry, truncated=truncated)


def random_scene(seed: int, sides: tuple[int, int] = (40, 100)) -> Scene:
    rng = np.random.default_rng(seed)
    side = int(rng.integers(*sides))
    angles, signs = str(rng.choice(ANGLES)), str(rng.choice(SIGNS))
    offset = rng.uniform(-0.1, 0.1) * side if rng.random() < 0.3 else 0.0
    geometry: Geometry
    if rng.random() < 0.3:
        source = side * rng.uniform(3, 8)
        radians = 2 * _radians(rng, angles)
        geometry = lpd.FanBeam((side, side), 1, radians, side, 2, source, source, 2 * offset)
    else:
        geometry = lpd.ParallelBeam((side, side), 1, _radians(rng, angles), side, 1, offset)
    width = rng.uniform(1.05, 3) if rng.random() < 0.2 else rng.uniform(0.5, 0.95)
    discs = _discs(rng, signs, side / 2, width)
    clean = _line_integrals(discs, geometry)
    noise = float(np.exp(rng.uniform(np.log(1e-3), np.log(0.3)))) if rng.random() < 0.7 else 0.0
    noisy = clean + noise * np.abs(clean).max() * rng.standard_normal(clean.shape)
    label = (
        f"{geometry.beam} {side}, {len(geometry.angles)} {angles} views, {signs}, "
        f"width {width:.2f}, offset {offset:.0f}, noise {noise:.3f}"
    )
    return Scene(label, geometry, torch.tensor(noisy).float(), torch.tensor(_image(discs, side)))


def _radians(rng: Rng, kind: str) -> Array:
    """Over half a turn."""
    count = int(rng.integers(10, 30) if kind == "few" else rng.integers(30, 150))
    degrees: Array = np.arange(count) * 180 / count
    if kind == "random":
        degrees = np.sort(rng.uniform(0, 180, count))
    elif kind == "golden":
        degrees = np.arange(count) * 111.246 % 180
    elif kind == "wedge":
        degrees *= rng.uniform(0.3, 0.85)
    elif kind == "clustered":
        cluster = rng.uniform(2, 40)
        coarse = np.arange(cluster, 180, rng.uniform(3, 12))
        degrees = np.r_[np.linspace(0, cluster, 2 * count, endpoint=False), coarse]
    radians: Array = np.radians(degrees + rng.choice([0, rng.uniform(0, 180)]))
    return radians


def _discs(rng: Rng, signs: str, field: float, width: float) -> Array:
    """Rows of value, x, y and radius: a body, and what lies in it."""
    discs = (
        []
        if signs == "grains alone"
        else [[1, *rng.uniform(-0.04, 0.04, 2) * field, width * field]]
    )
    for _ in range(rng.integers(2, 8)):
        radius = rng.uniform(1.5, 4 if "grains" in signs else 0.2 * field)
        place = rng.uniform(0, min(width, 1) * field - radius) * np.exp(1j * rng.uniform(0, 7))
        value = rng.uniform(-3, 1.5) if "grains" in signs else rng.uniform(-0.5, 1.5)
        discs.append([value, place.real, place.imag, radius])
    table: Array = np.array(discs) * [-0.01 if signs == "negative" else 0.01, 1, 1, 1]
    return table


def _line_integrals(discs: Array, geometry: Geometry) -> Array:
    """Means of four rays a cell."""
    cells, spacing = geometry.detector_count, geometry.detector_spacing
    cos, sin, distance = geometry.replace(
        detector_count=4 * cells, detector_spacing=spacing / 4
    ).rays()
    total = np.zeros((len(cos), 4 * cells))
    for value, x, y, radius in discs:
        total += 2 * value * np.sqrt((radius**2 - (distance - x * cos - y * sin) ** 2).clip(0))
    means: Array = total.reshape(-1, cells, 4).mean(2)
    return means


def _image(discs: Array, side: int) -> Array:
    steps = (np.arange(4 * side) - (4 * side - 1) / 2) / 4
    fine = np.zeros((4 * side, 4 * side), np.float32)
    for value, x, y, radius in discs:
        fine += value * ((steps - x) ** 2 + (steps[:, None] + y) ** 2 < radius**2)
    means: Array = fine.reshape(side, 4, side, 4).mean((1, 3))
    return means
