"""Training on a measured scan alone: some views go in, and others have to be predicted."""

import logging
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lpd.common.errors import LpdError, whole_number
from lpd.common.text_table import printable
from lpd.core.batch import Batch
from lpd.ct.data.pairs import round_unit
from lpd.ct.extent import covering
from lpd.ct.fbp.reconstruction import fbp
from lpd.ct.forward_models import Linear
from lpd.ct.geometry import Geometry
from lpd.ct.methods.left_out import Predictor, split_views
from lpd.ct.scans.reading import read_scan
from lpd.ct.scans.scan import Scan
from lpd.data.splits import evenly_spaced, say_split
from lpd.data.stream import BatchStream

_VALIDATION_ONE_IN, _TARGET_ONE_IN = 10, 4
_MIN_VIEWS = 15
_MAX_KEPT_VALUES = 2**27
_MAX_VOXELS = 2**20
log = logging.getLogger(__name__)


class _Fold(NamedTuple):
    """Which views go in and which are predicted, with the operator of each set."""

    given: Any
    target: Any
    op: Linear
    predictor: Predictor


class ScanData(BatchStream):
    """Trains on one measured scan with no reference, by predicting views that are left out.

    `scan` is what `lpd.read_scan` returns, or a path for it.

    One view in ten is kept for validation. Scores are those of predicted views, not of images.

    >>> data = lpd.ScanData(lpd.read_scan("scan"))  # doctest: +SKIP
    """

    def __init__(
        self, scan: Scan | str | Path, val_count: int = 8, test_count: int = 8, **shared: Any
    ) -> None:
        super().__init__(**shared)
        self.scan = scan if isinstance(scan, Scan) else read_scan(scan)
        self.geometry = self.scan.geometry
        self._kept: dict[int, Tensor] = {}
        if self.geometry.rays_cross_slices:
            self.geometry, self._kept[0] = _volume_or_its_middle(self.scan)
            self.batch_size = 1
        g = self.geometry
        if len(g.angles) < _MIN_VIEWS:
            raise LpdError(f"data=scan needs at least {_MIN_VIEWS} views, not {len(g.angles)}.")
        for note in self.scan.notes:
            log.info("%s", printable(note))
        busiest = self._slice(0 if g.rays_cross_slices else self.scan.busiest)
        self.unit = round_unit(float(np.percentile(fbp(busiest, g, "hann", 0.3).abs(), 99)))
        self.wide = covering(busiest.numpy(), g)
        self.pool, self.validation = split_views(g, _VALIDATION_ONE_IN)
        count = 1 if g.rays_cross_slices else len(self.scan)
        self.slices = {
            "train": list(range(count)),
            "val": evenly_spaced(count, whole_number("val_count", val_count)),
            "test": evenly_spaced(count, whole_number("test_count", test_count)),
        }
        self._folds: dict[int | None, _Fold] = {}
        what = "volume" if g.rays_cross_slices else "slices"
        say_split("train", [f"{len(self.pool)} views"], count, what)
        say_split("val and test", [f"{len(self.validation)} other views"], self.count("val"), what)

    def count(self, split: str) -> int:
        return len(self.slices[split])

    def test_set_name(self) -> str:
        return "views left out of the scan"

    def patient(self, index: int) -> str:
        return "the scan"

    def training_batch(self, rank: int, ranks: int, number: int) -> Batch:
        fold = np.random.default_rng([7, self.seed, number, rank]).integers(_TARGET_ONE_IN)
        slices = [self.shuffled(position) for position in self.positions(rank, ranks, number)]
        return self._batch(slices, int(fold))

    def held_out_batch(self, split: str, indices: Sequence[int]) -> Batch:
        return self._batch([self.slices[split][i] for i in indices], None)

    def _batch(self, slices: list[int], fold: int | None) -> Batch:
        if fold not in self._folds:
            self._folds[fold] = self._fold(fold)
        given, target, op, predictor = self._folds[fold]
        data = torch.stack([self._slice(index) for index in slices])
        wanted = predictor.weighted(data[..., target, :])
        return Batch(wanted, data[..., given, :], op, probe=predictor)

    def _fold(self, number: int | None) -> _Fold:
        """One way to split the training views. With None, they all predict the validation views."""
        given, target = self.pool, self.validation
        if number is not None:
            in_pool = split_views(self.geometry.views(self.pool), _TARGET_ONE_IN, number)
            given, target = (self.pool[views] for views in in_pool)
        op = Linear(self.wide.views(given), self.backend)
        return _Fold(given, target, op, Predictor(self.wide.views(target), self.backend))

    def _slice(self, index: int) -> Tensor:
        if index in self._kept:
            return self._kept[index]
        sinogram = self.scan[index]
        if len(self._kept) * math.prod(sinogram.shape) < _MAX_KEPT_VALUES:
            self._kept[index] = sinogram
        return sinogram


def _volume_or_its_middle(scan: Scan) -> tuple[Geometry, Tensor]:
    """A cone's one training sample: its geometry and data."""
    whole = scan.geometry
    if math.prod(whole.image_shape) <= _MAX_VOXELS:
        return whole, scan[:]
    slices = _MAX_VOXELS / math.prod(whole.image_shape[1:])
    index, middle = whole.middle_rows(max(int(slices / whole.row_in_pixels), 8))
    log.info("It trains on the middle %d slices; data.bin takes in more.", middle.image_shape[0])
    return middle, scan[index]
