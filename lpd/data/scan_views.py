"""Training on a measured scan alone: some views go in, and others have to be predicted."""

import logging
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lpd.common.errors import LpdError, whole_number
from lpd.common.text_table import printable
from lpd.data.base import BatchStream, evenly_spaced, say_split
from lpd.data.batch import Batch
from lpd.data.pairs import round_unit
from lpd.methods.left_out import Predictor, split_views
from lpd.physics.extent import covering
from lpd.physics.fbp.reconstruction import fbp
from lpd.physics.forward_models import Linear
from lpd.scans.reading import read_scan
from lpd.scans.scan import Scan

_VALIDATION_ONE_IN, _TARGET_ONE_IN = 10, 4
_FEWEST_VIEWS = 15
_MOST_KEPT_VALUES = 2**27
_MOST_VOXELS = 2**20
log = logging.getLogger(__name__)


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
        self.geometry = g = self.scan.geometry
        self._kept: dict[int, Tensor] = {}
        if g.rays_cross_slices:  # Its one sample is the volume, or the middle of a large one.
            rows = max(int(_MOST_VOXELS / math.prod(g.image_shape[1:]) / g.row_in_pixels), 8)
            if math.prod(g.image_shape) <= _MOST_VOXELS:
                self._kept[0] = self.scan[:]
            else:
                index, g = g.middle_rows(rows)
                self.geometry, self._kept[0] = g, self.scan[index]
                log.info(
                    "It trains on the middle %d slices; data.bin takes in more.", g.image_shape[0]
                )
            self.batch_size = 1
        if len(g.angles) < _FEWEST_VIEWS:
            raise LpdError(f"data=scan needs at least {_FEWEST_VIEWS} views, not {len(g.angles)}.")
        for note in self.scan.notes:
            log.info("%s", printable(note))
        busiest = self._slice(0 if g.rays_cross_slices else self.scan.busiest)
        self.unit = round_unit(float(np.percentile(fbp(busiest, g, "hann", 0.3).abs(), 99)))
        self.wide = covering(busiest.numpy(), g)
        self.pool, self.validation = split_views(g, _VALIDATION_ONE_IN)
        count = 1 if g.rays_cross_slices else len(self.scan)
        self.slices = {"train": list(range(count))} | {
            split: evenly_spaced(count, whole_number(f"{split}_count", wanted))
            for split, wanted in [("val", val_count), ("test", test_count)]
        }
        self._operators: dict[int | None, tuple[Any, Any, Linear, Predictor]] = {}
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
        return self._batch(list(map(self.shuffled, self.positions(rank, ranks, number))), int(fold))

    def held_out_batch(self, split: str, indices: Sequence[int]) -> Batch:
        return self._batch([self.slices[split][i] for i in indices], None)

    def _batch(self, slices: list[int], fold: int | None) -> Batch:
        if fold not in self._operators:
            given, target = self.pool, self.validation
            if fold is not None:
                pool = self.geometry.views(self.pool)
                given, target = (
                    self.pool[part] for part in split_views(pool, _TARGET_ONE_IN, fold)
                )
            ours, theirs = (self.wide.views(v) for v in (given, target))
            self._operators[fold] = (
                given,
                target,
                Linear(ours, self.backend),
                Predictor(theirs, self.backend),
            )
        given, target, op, predictor = self._operators[fold]
        data = torch.stack(list(map(self._slice, slices)))
        return Batch(
            predictor.weighted(data[..., target, :]), data[..., given, :], op, probe=predictor
        )

    def _slice(self, index: int) -> Tensor:
        if index in self._kept:
            return self._kept[index]
        sinogram = self.scan[index]
        if len(self._kept) * math.prod(sinogram.shape) < _MOST_KEPT_VALUES:
            self._kept[index] = sinogram
        return sinogram
