"""Measured sinograms with reference images."""

import logging
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lpd.common.array_type import Array
from lpd.common.errors import LpdError, finite_number, one_of
from lpd.core.batch import Batch
from lpd.core.forward_model import ForwardModel
from lpd.ct.data import pair_check
from lpd.ct.data.adjoining import are_adjoining
from lpd.ct.data.pair_files import Pair, pairs_in_file, pairs_in_folders
from lpd.ct.forward_models import as_forward_model, require_line_integrals
from lpd.ct.geometry import Geometry
from lpd.data.splits import SPLITS, evenly_spaced, marked, say_split, split_in_order, thin_out
from lpd.data.stream import BatchStream
from lpd.io.runs.marks import image_marks

log = logging.getLogger(__name__)


class StoredPairs(BatchStream):
    """Reads each split's `pairs`, turns the images, and multiplies the sinograms by `scale`."""

    no_training_data = (
        "No pair is left to train on. Add some, or lower data.val_share and data.test_share."
    )

    def __init__(
        self,
        forward_model: ForwardModel | Geometry,
        pairs: dict[str, list[Pair]],
        turn: str,
        scale: float,
        val_count: int | None,
        test_count: int | None,
        **shared: Any,
    ) -> None:
        super().__init__(forward_model, **shared)
        self.op = as_forward_model(forward_model)
        self.pairs = pairs
        test = pairs["test"]
        self._tests_one_stack = are_adjoining(lambda at: test[at][0].read(), len(test))
        thin_out(pairs, val_count, test_count)
        self.turn = one_of("turn", turn, pair_check.TURNS)
        self.scale = finite_number("scale", scale)

    def count(self, split: str) -> int:
        return len(self.pairs[split])

    def training_batch(self, rank: int, ranks: int, number: int) -> Batch:
        indices = [self.shuffled(position) for position in self.positions(rank, ranks, number)]
        return self.held_out_batch("train", indices)

    def held_out_batch(self, split: str, indices: Sequence[int]) -> Batch:
        images, sinograms = zip(*(self._read(self.pairs[split][i]) for i in indices), strict=True)
        return Batch(torch.from_numpy(np.stack(images)), torch.from_numpy(np.stack(sinograms)))

    def test_set_name(self) -> str:
        return "held-out pairs"

    def patient(self, index: int) -> str:
        return "adjoining slices" if self._tests_one_stack else ""

    def marks(self, split: str, are_all: bool = False) -> set[str]:
        return image_marks(image.read() for image, _ in marked(self.pairs[split], are_all))

    def measured(self, batch: Batch) -> tuple[Tensor, Tensor]:
        return batch.truth, batch.measurement

    def _read(self, pair: Pair) -> tuple[Array, Array]:
        image, sinogram = pair[0].read(), pair[1].read()
        image = pair_check.TURNS[self.turn](image) if image.ndim == 2 else image
        g = self.op.geometry
        if (image.shape, sinogram.shape) != (g.image_shape, g.sinogram_shape):
            is_swapped = sinogram.shape != g.sinogram_shape and sinogram.T.shape == g.sinogram_shape
            raise LpdError(
                f"{pair[0]} has shape {image.shape} and {pair[1]} {sinogram.shape}, but the "
                f"geometry has images of {g.image_shape} and sinograms of {g.sinogram_shape}. "
                + (
                    "Store sinograms transposed, as (angles, cells)."
                    if is_swapped
                    else "Describe the scanner with geometry.file=YAML or geometry.*."
                )
            )
        return image, sinogram * np.float32(self.scale)


class PairsData(StoredPairs):
    """Measured sinograms `(n, angles, cells)` with their reference images `(n, rows, columns)`.

    `path` is a file with `sinogram` and `image`, or a folder with subfolders of those names.

    With `image_path`, the two name a folder each. `turn` orients the images, and `scale` multiplies
    the sinograms; the check at the start names the values that make them fit.

    >>> data = lpd.PairsData(geometry, "pairs.h5")  # doctest: +SKIP
    """

    def __init__(
        self,
        forward_model: ForwardModel | Geometry,
        path: str | Path | None = None,
        image_path: str | Path | None = None,
        turn: str = "none",
        scale: float = 1.0,
        check: bool = True,
        val_share: float = 0.1,
        test_share: float = 0.1,
        val_count: int | None = 32,
        test_count: int | None = None,
        **shared: Any,
    ) -> None:
        require_line_integrals(forward_model, "pairs")
        if path is None or not Path(path).exists():
            raise LpdError(
                f"data.path={path} does not exist. Name an HDF5 file with `sinogram` and `image`, "
                "or a folder with subfolders of those names."
            )
        path = Path(path)
        found = pairs_in_file(path) if path.is_file() else pairs_in_folders(path, image_path)
        pairs = split_in_order(found, val_share, test_share)
        spans = {split: _first_to_last(pairs[split]) for split in SPLITS}
        super().__init__(forward_model, pairs, turn, scale, val_count, test_count, **shared)
        for split in SPLITS:
            say_split(split, spans[split], self.count(split), "pairs")
        split = next(split for split in SPLITS if self.count(split))
        images, sinograms, *_ = self.held_out_batch(split, evenly_spaced(self.count(split), 4))
        if check:
            pair_check.require_fit(images, sinograms, self.op.geometry, self.turn, self.scale)
        self.unit = round_unit(float(np.percentile(images.abs(), 99)))


def _first_to_last(pairs: list[Pair]) -> list[str]:
    return [f"{pairs[0][0]} to {pairs[-1][0]}"] if pairs else []


def round_unit(value: float) -> float:
    """The images' unit, from a typical large value. Near one it is one, so weights transfer."""
    if 0.3 < value < 3 or not 0 < value < math.inf:
        return 1.0
    return float(f"{value:.2g}")
