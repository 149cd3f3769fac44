"""Windows of the user's own volumes, from which measurements are simulated."""

import logging
import math
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lpd.common.array_type import Array
from lpd.common.errors import LpdError, whole_number
from lpd.core.forward_model import ForwardModel
from lpd.ct.data.simulated import SimulatedScans, noise_and_range, value_range
from lpd.ct.geometry import Geometry
from lpd.data.splits import SPLITS, say_split, split_in_order
from lpd.data.volume_windows import opened, volume_files, volume_marks

_SAMPLED_SLICES = 16
log = logging.getLogger(__name__)


class _Part(NamedTuple):
    path: Path
    slices: range


class VolumesData(SimulatedScans):
    """Windows of TIFF, NIfTI, Zarr or `.npy` volumes, measured with `noise`, for networks in 3D.

    A window has the geometry's shape, voxel for voxel. `range` is mapped to 0 and 1.

    Each file stays in one split. Fewer than three files are each split along their slices.

    >>> data = lpd.VolumesData(cone, "volumes")  # doctest: +SKIP
    """

    has_volumes = True
    window = (0.0, 1.0)
    no_training_data = "No volume is left to train on. Add some, or lower data.test_share."

    def __init__(
        self,
        forward_model: ForwardModel | Geometry,
        path: str | Path | None = None,
        noise: str = "gaussian",
        noise_level: float = 0.05,
        photons: float = 1e4,
        mu: float = 0.02,
        range: Any = None,
        val_share: float = 0.2,
        test_share: float = 0.2,
        val_count: int = 4,
        test_count: int = 16,
        train_noise_level: Any = None,
        train_photons: Any = None,
        **shared: Any,
    ) -> None:
        model, doses = noise_and_range(
            noise, noise_level, photons, mu, train_noise_level, train_photons
        )
        super().__init__(forward_model, model, train_range=doses, **shared)
        if path is None:
            raise LpdError("data=volumes needs data.path: a volume, or a folder of them.")
        files = volume_files(Path(path).expanduser(), "data.path")
        self.parts = _split(files, val_share, test_share)
        self.counts = {
            "train": sys.maxsize,
            "val": whole_number("val_count", val_count),
            "test": whole_number("test_count", test_count),
        }
        for split, parts in self.parts.items():
            names = [part.path.name for part in parts]
            say_split(split, names, sum(len(part.slices) for part in parts), "slices")
        self.ranges = {file: value_range(range) if range else _usual_range(file) for file in files}
        if not range:
            log.info("Each volume's usual values become 0 to 1; data.range sets them for all.")

    def count(self, split: str) -> int:
        return self.counts[split] if self.parts[split] else 0

    def test_set_name(self) -> str:
        return "held-out volumes"

    def patient(self, index: int) -> str:
        return self.parts["test"][index % len(self.parts["test"])].path.name

    def marks(self, split: str, are_all: bool = False) -> set[str]:
        return set().union(*(volume_marks(*part, are_all) for part in self.parts[split]))

    def training_image(self, rng: np.random.Generator, position: int) -> Array:
        parts = self.parts["train"]
        window = self._window(rng, parts[rng.integers(len(parts))])
        return np.flip(window, tuple(np.flatnonzero(rng.random(3) < 0.5))).copy()

    def held_out_image(self, split: str, index: int) -> Array:
        rng = np.random.default_rng([SPLITS.index(split), index])
        parts = self.parts[split]
        return self._window(rng, parts[index % len(parts)])

    def _window(self, rng: np.random.Generator, part: _Part) -> Array:
        """Where the volume is smaller, zeros lie round it."""
        volume = opened(part.path)
        low, high = self.ranges[part.path]
        wanted = np.array(self.shape) * self.refine
        sides = np.array([len(part.slices), *volume.shape[1:]])
        size = np.minimum(wanted, sides)
        for _ in range(6):
            first = rng.integers(sides - size + 1) + np.array([part.slices.start, 0, 0])
            values = np.asarray(volume[tuple(map(slice, first, first + size))], np.float32)
            window = np.nan_to_num((values - low) / (high - low), posinf=0, neginf=0)
            if window.std() > 0.03:  # It is not all air.
                break
        return np.pad(window, [(spare // 2, spare - spare // 2) for spare in wanted - size])


def _split(files: list[Path], val_share: float, test_share: float) -> dict[str, list[_Part]]:
    for file in files:
        if len(opened(file).shape) != 3:
            raise LpdError(f"{file} is one picture, not a volume. data=images takes pictures.")
    wholes = [_Part(file, range(opened(file).shape[0])) for file in files]
    if len(files) >= 3:
        return split_in_order(wholes, val_share, test_share)
    parts: dict[str, list[_Part]] = {split: [] for split in SPLITS}
    for file, slices in wholes:
        for split, numbers in split_in_order(list(slices), val_share, test_share).items():
            if numbers:
                parts[split].append(_Part(file, range(numbers[0], numbers[-1] + 1)))
    return parts


def _usual_range(file: Path) -> tuple[float, float]:
    volume = opened(file)
    step = math.ceil(volume.shape[0] / _SAMPLED_SLICES)
    values = np.stack([np.asarray(volume[number]) for number in range(0, volume.shape[0], step)])
    finite = values[np.isfinite(values)].astype(np.float32)
    if not finite.size or finite.min() == finite.max():
        raise LpdError(f"{file} holds one value throughout. Leave it out, or give data.range.")
    low, high = np.percentile(finite, [0.5, 99.5]).tolist()
    return (low, high) if low < high else (float(finite.min()), float(finite.max()))
