"""Slices of volumes, or phantoms, from which a subclass simulates one measurement at a time."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate
from torch.utils.data import default_collate

from lpd.common.array_type import Array
from lpd.common.draws import Rng
from lpd.common.errors import LpdError, whole_number
from lpd.core.forward_model import ForwardModel
from lpd.data.splits import (
    SPLITS,
    evenly_spaced,
    file_name,
    marked,
    say_split,
    split_files,
)
from lpd.data.stream import BatchStream
from lpd.data.volume_windows import opened, volume_files
from lpd.io.names import ending
from lpd.io.runs.marks import image_marks

_EMPTY = 0.15  # A slice with less than this share of the fullest one's signal is left out.
_SMALLEST_SIDE = 8


class VolumeSlices(BatchStream):
    """Each volume is a patient, and goes whole into one split. Batches are dictionaries."""

    def __init__(
        self,
        forward_model: ForwardModel,
        path: str | Path | None = None,
        val_patients: Any = None,
        test_patients: Any = None,
        val_count: int = 16,
        test_count: int | None = None,
        **shared: Any,
    ) -> None:
        super().__init__(forward_model, **shared)
        self.op = forward_model
        self.counts = {
            "train": sys.maxsize,
            "val": whole_number("val_count", val_count),
            "test": whole_number("test_count", 32 if test_count is None else test_count),
        }
        self.files: dict[str, list[Path]] = {}
        if path is not None:
            files = volume_files(Path(path).expanduser(), "data.path")
            self.files = split_files(files, {"val": val_patients, "test": test_patients})
        self.slices = {}
        for split, files in self.files.items():
            self.slices[split] = [(file, *each) for file in files for each in _slices_of(file)]
            say_split(split, list(map(file_name, files)), len(self.slices[split]), "slices")
            if split != "train" or not files:
                self.counts[split] = min(self.counts[split], len(self.slices[split]))

    def simulated(self, rng: Rng, image: Tensor) -> dict[str, Tensor]:
        """One sample, from an image whose usual top value is one."""
        raise NotImplementedError

    def phantom(self, rng: Rng) -> Array:
        raise NotImplementedError

    def count(self, split: str) -> int:
        return self.counts[split]

    def test_set_name(self) -> str:
        return "held-out volumes" if self.files else "held-out phantoms"

    def patient(self, index: int) -> str:
        return file_name(self._held_out("test", index)[0]) if self.files else ""

    def marks(self, split: str, are_all: bool = False) -> set[str]:
        slices = marked(self.slices.get(split, []), are_all)
        return image_marks(_read(file, number, 1.0) for file, number, _ in slices)

    def training_batch(self, rank: int, ranks: int, number: int) -> Any:
        positions = self.positions(rank, ranks, number)
        rngs = (np.random.default_rng([7, self.seed, at]) for at in positions)
        return default_collate([self.simulated(rng, self._training_image(rng)) for rng in rngs])

    def held_out_batch(self, split: str, indices: Sequence[int]) -> Any:
        samples = []
        for index in indices:
            rng = np.random.default_rng([8, SPLITS.index(split), index])
            image = _read(*self._held_out(split, index)) if self.files else self.phantom(rng)
            samples.append(self.simulated(rng, self._on_grid(image)))
        return default_collate(samples)

    def _held_out(self, split: str, index: int) -> tuple[Path, int, float]:
        slices = self.slices[split]
        return slices[evenly_spaced(len(slices), self.counts[split])[index]]

    def _training_image(self, rng: Rng) -> Tensor:
        """Turned, mirrored and zoomed, since there may be few."""
        if not self.files:
            return self._on_grid(self.phantom(rng))
        image = _read(*self.slices["train"][rng.integers(len(self.slices["train"]))])
        image = np.rot90(image[:: rng.choice([1, -1])], int(rng.integers(4)))
        sides = np.maximum(np.array(image.shape) * rng.uniform(0.5, 1.3), 2).astype(int)
        image = np.pad(image, [(n // 2, n - n // 2) for n in np.maximum(sides - image.shape, 0)])
        first = rng.integers(image.shape - sides + 1)
        return self._on_grid(image[tuple(map(slice, first, first + sides))])

    def _on_grid(self, image: Array) -> Tensor:
        """With its proportions, and zeros round it."""
        shape = np.array(self.op.domain.shape)
        spare = np.rint(shape * max(image.shape / shape)).astype(int) - image.shape
        padded = np.pad(image, [(n // 2, n - n // 2) for n in spare]).astype(np.float32)
        batch = torch.from_numpy(padded)[None, None]
        resized: Tensor = interpolate(batch, shape.tolist(), mode="bilinear", antialias=True)
        return resized[0, 0]


def _slices_of(file: Path) -> list[tuple[int, float]]:
    """The number of each that shows something, with the volume's usual top value."""
    volume = opened(file, _SMALLEST_SIDE)
    if len(volume.shape) != 3:
        raise LpdError(f"{file} is one picture, not a volume.")
    tops, sums = [], []
    for number in range(volume.shape[_slice_axis(file)]):
        image = _read(file, number, 1.0)
        tops.append(np.percentile(image, 99.5))
        sums.append(image.sum())
    shown = np.flatnonzero(np.array(sums) > _EMPTY * max(sums))
    if not len(shown):
        raise LpdError(f"{file} holds no value above zero.")
    top = float(np.median(np.array(tops)[shown])) or 1.0
    return [(int(number), top) for number in shown]


def _slice_axis(file: Path) -> int:
    return 2 if ending(file).startswith(".nii") else 0


def _read(file: Path, number: int, top: float) -> Array:
    volume = opened(file, _SMALLEST_SIDE)
    stored = volume[:, :, number] if _slice_axis(file) == 2 else volume[number]
    values = np.asarray(stored, np.float32)
    image: Array = np.nan_to_num(values, posinf=0).clip(0) / top
    return image
