"""Scans that differ in everything: each draws its own geometry, object, dose and flaws."""

import logging
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.ndimage import convolve1d

from lpd.data.base import SPLITS, BatchStream, require_line_integrals
from lpd.data.batch import Batch
from lpd.data.mayo import PatientSlices
from lpd.data.objects import Studio, medium, random_object, slice_window
from lpd.data.painting import Array
from lpd.data.scanners import detected, random_geometry
from lpd.errors import LpdError, whole_number
from lpd.physics.forward_models import Linear
from lpd.physics.geometry import Geometry
from lpd.physics.ray_transform import RayTransform

IDEAL_SHARE = 0.27
# A variance in square pixels. Asked for more than the cells resolve, a network learns to sharpen,
# and then rings at the edges of real scans.
CELL_BLUR = 0.1
log = logging.getLogger(__name__)


class VariedData(BatchStream):
    """`sides` lists the largest image sides to draw from. `path` adds a slice store's patients."""

    has_one_geometry = False

    def __init__(
        self,
        sides: Sequence[int] = (128,),
        path: str | Path | None = None,
        val_patients: Any = None,
        test_patients: Any = None,
        val_count: int = 64,
        test_count: int = 128,
        **shared: Any,
    ) -> None:
        require_line_integrals(shared.get("forward_model"), "varied")
        super().__init__(**shared)
        listed = sides if isinstance(sides, Sequence) else [sides]
        if not listed:
            raise LpdError("sides must list at least one image side, such as [128].")
        self.sides = [whole_number("sides", side, least=32, most=4096) for side in listed]
        self.counts = {
            "train": sys.maxsize,
            "val": whole_number("val_count", val_count),
            "test": whole_number("test_count", test_count),
        }
        self.slices = None if path is None else PatientSlices(path, val_patients, test_patients)
        if path is None:
            log.info("Drawing synthetic objects alone; data.path=STORE.h5 adds CT slices.")

    def count(self, split: str) -> int:
        return self.counts[split]

    def training_batch(self, rank: int, ranks: int, number: int) -> Batch:
        number //= self.reuse
        # Ranks share the geometry, so that none waits for another's larger one.
        rng = np.random.default_rng([4, self.seed, number])
        geometry = random_geometry(rng, rng.choice(self.sides))
        is_ideal = rng.random() < IDEAL_SHARE and max(geometry.image_shape) <= 128
        rng = np.random.default_rng([5, self.seed, number, rank])
        return self._scans(rng, geometry, "train", self.batch_size, is_ideal)

    def held_out_batch(self, split: str, indices: Sequence[int]) -> Batch:
        rng = np.random.default_rng([6, SPLITS.index(split), indices[0]])
        return self._scans(
            rng, random_geometry(rng, min(self.sides)), split, 1, rng.random() < IDEAL_SHARE
        )

    def _scans(
        self, rng: np.random.Generator, geometry: Geometry, split: str, count: int, is_ideal: bool
    ) -> Batch:
        """An ideal scan has sharp edges and one ray per cell, as most simulations do."""
        refine, rays_per_cell = (4, 1) if is_ideal else (2, 2)
        fine_geometry = geometry.refined(refine).replace(
            detector_count=rays_per_cell * geometry.detector_count,
            detector_spacing=geometry.detector_spacing / rays_per_cell,
        )
        reach, side = geometry.field_radius, max(geometry.image_shape)
        is_cut_off = reach < 0.475 * side
        in_medium = is_cut_off and rng.random() < 0.5
        radius = min(reach, side / 2 * rng.choice([1, 1, 1.2]))
        radius = side / 2 if is_cut_off and not in_medium else radius
        studios = [Studio(rng, fine_geometry.image_shape, refine * radius) for _ in range(count)]
        if is_ideal:
            drawn = [(random_object(studio, rng.random() < 0.7), 0.0) for studio in studios]
        else:  # Patients are mostly scanned with many views.
            share = 0.6 if len(geometry.angles) >= side else 0.25
            drawn = [self._object(studio, split, share) for studio in studios]
        objects = [image + medium(rng, image.shape) if in_medium else image for image, _ in drawn]
        fine = torch.from_numpy(np.stack(objects))
        rays = RayTransform(fine_geometry, "native")(fine).numpy()
        means = torch.nn.functional.avg_pool2d(fine[:, None], refine)[:, 0].numpy()
        truth = torch.from_numpy(np.stack(list(map(_softened, means, (v for _, v in drawn)))))
        levels = truth.abs().flatten(1).quantile(0.995, 1).tolist()
        data = [detected(rng, g, geometry, level) for g, level in zip(rays, levels, strict=True)]
        region = torch.from_numpy(geometry.field_of_view()) if is_cut_off else None
        op = Linear(geometry, self.backend)
        return Batch(truth, torch.from_numpy(np.stack(data)), op, region)

    def _object(self, studio: Studio, split: str, slice_share: float) -> tuple[Array, float]:
        """With the blur of its target. A CT slice has had its scanner's already."""
        if self.slices and self.slices.count(split) and studio.chance(slice_share):
            index = int(studio.rng.integers(self.slices.count(split)))
            image = slice_window(studio, self.slices.density(split, index))
            if image.mean() > 0.05:  # not a window of air
                return image, 0.0
        return random_object(studio), CELL_BLUR


def _softened(image: Array, variance: float) -> Array:
    for axis in (0, 1):
        image = convolve1d(image, [variance / 2, 1 - variance, variance / 2], axis)
    return image
