"""Scans that differ in everything: each draws its own geometry, object, dose and flaws."""

import logging
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.ndimage import convolve1d, gaussian_filter

from lpd.common.array_type import Array
from lpd.common.draws import Rng
from lpd.common.errors import LpdError, share, whole_number
from lpd.core.batch import Batch
from lpd.ct.data.faint_inserts import with_faint_inserts
from lpd.ct.data.mayo import PatientSlices
from lpd.ct.data.plates import plate_scans, random_laminography
from lpd.ct.data.slabs import random_slab, random_stack, slab_scans
from lpd.ct.data.synthetic.canvas import Canvas
from lpd.ct.data.synthetic.hardships import with_both_signs
from lpd.ct.data.synthetic.objects import drilled_cylinder, medium, random_object, slice_window
from lpd.ct.data.synthetic.scanners import (
    BOTH_SIGNS,
    CLINICAL,
    INDUSTRIAL,
    MICRO,
    SIMULATED,
    USUAL,
    ScanProtocol,
    detected,
    random_geometry,
)
from lpd.ct.forward_models import Linear, require_line_integrals
from lpd.ct.geometry import Geometry
from lpd.ct.methods.general.pyramid import NARROWEST_CELL
from lpd.ct.ray_transform import RayTransform
from lpd.data.splits import SPLITS
from lpd.data.stream import BatchStream
from lpd.data.volume_windows import VolumeWindows, volume_marks

# An ideal scan has sharp edges and one ray per cell, as most simulations do.
_SHARES = {"ideal": 0.24, "patient": 0.22, "cylinder": 0.36, "any": 0.18}
_PROTOCOLS = {"ideal": SIMULATED, "patient": CLINICAL, "cylinder": INDUSTRIAL, "any": USUAL}
_UNRELATED = 0.08  # the share of slabs whose slices have nothing in common
_LAMINOGRAPHY = 0.4  # of slabs, as a share of `hard`
_LARGEST_IDEAL = 128  # Its grid is four times as fine, which is slow.
# A variance in square pixels, near that of FBP's interpolation. Asked for more than the cells
# resolve, a network learns to sharpen, and then rings at the edges of real scans.
CELL_BLUR = 0.15
log = logging.getLogger(__name__)


class VariedData(BatchStream):
    """Synthetic objects, each in a geometry and at a dose of its own.

    It trains `general`. Its batches have `truth`, `measurement` and their own operator `op`.
    `sides` lists the largest image sides to draw from. `path` adds a slice store's patients.

    `slabs` is the share of samples that are stacks or cones, and `volumes` adds windows of the
    user's volumes to their objects, for training alone. `zingers` is the share of scans with some.
    `hard` is the share with clustered angles or a missing wedge; it also brings few counts, objects
    of both signs, objects far wider than the detector, and laminography. `faint` is the share with
    inserts that the data barely show, `clean` that with dense views and hardly any noise, and
    `plates` a further share of laminography among the slabs.

    >>> batch = next(iter(lpd.VariedData(sides=[48]).train_dataloader()))
    >>> batch.truth.shape[-2:] == batch.op.geometry.image_shape
    True
    """

    has_one_geometry = False

    def __init__(
        self,
        sides: Sequence[int] = (128,),
        path: str | Path | None = None,
        val_patients: Any = None,
        test_patients: Any = None,
        val_count: int = 64,
        test_count: int = 128,
        slabs: float = 0.0,
        volumes: Any = None,
        zingers: float = 0.0,
        hard: float = 0.0,
        faint: float = 0.0,
        clean: float = 0.0,
        plates: float = 0.0,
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
        self.slices = None
        if path is not None:
            marks = self.weights_marks
            self.slices = PatientSlices(path, val_patients, test_patients, weights_marks=marks)
        self.slabs, self.zingers = share("slabs", slabs), share("zingers", zingers)
        self.hard, self.plates = share("hard", hard), share("plates", plates)
        self.faint, self.clean = share("faint", faint), share("clean", clean)
        if volumes and not self.slabs:
            raise LpdError("volumes are cut into slabs, so they need data.slabs, such as 0.7.")
        self.windows = VolumeWindows(volumes) if volumes else None
        if path is None:
            log.info("Drawing synthetic objects alone; data.path=STORE.h5 adds CT slices.")

    def count(self, split: str) -> int:
        return self.counts[split]

    def marks(self, split: str, are_all: bool = False) -> set[str]:
        marks = self.slices.marks(split, are_all) if self.slices else set()
        files = self.windows.files if self.windows and split == "train" else []
        return marks.union(*(volume_marks(file, are_all=are_all) for file in files))

    def test_set_name(self) -> str:
        return "varied scans"

    def training_batch(self, rank: int, ranks: int, number: int) -> Batch:
        number //= self.reuse
        # Ranks share the geometry, so that none waits for another's larger one.
        shared = np.random.default_rng([4, self.seed, number])
        of_rank = np.random.default_rng([5, self.seed, number, rank])
        return self._batch(shared, of_rank, "train")

    def held_out_batch(self, split: str, indices: Sequence[int]) -> Batch:
        rng = np.random.default_rng([6, SPLITS.index(split), indices[0]])
        return self._batch(rng, rng, split)

    def _batch(self, shared: Rng, of_rank: Rng, split: str) -> Batch:
        is_training, is_clean = split == "train", _happens(shared, self.clean)
        count = self.batch_size if is_training else 1
        if _happens(shared, self.slabs):
            batch = self._slabs(shared, of_rank, split, count, self._protocol(MICRO, is_clean))
        else:
            side = shared.choice(self.sides) if is_training else min(self.sides)
            kind = self._kind(shared, split, side)
            protocol = self._protocol(_PROTOCOLS[kind], is_clean)
            geometry = random_geometry(shared, side, protocol)
            if is_training and self.slabs:
                count *= 2  # A slab holds as many pixels as two slices.
            batch = self._scans(of_rank, kind, geometry, split, count, protocol)
        return with_faint_inserts(of_rank, batch) if _happens(shared, self.faint) else batch

    def _protocol(self, usual: ScanProtocol, is_clean: bool = False) -> ScanProtocol:
        return usual.cleaned() if is_clean else usual._replace(zingers=self.zingers, hard=self.hard)

    def _slabs(
        self, shared: Rng, of_rank: Rng, split: str, count: int, protocol: ScanProtocol
    ) -> Batch:
        if shared.random() < _UNRELATED:
            return self._unrelated_slices(of_rank, random_stack(shared, protocol), split, count)
        windows = self.windows if split == "train" else None
        if protocol.is_hard(shared, _LAMINOGRAPHY) or _happens(shared, self.plates):
            batch = plate_scans(of_rank, random_laminography(shared), count, windows, protocol)
        else:
            batch = slab_scans(of_rank, random_slab(shared, protocol), count, windows, protocol)
        assert batch.op is not None
        return batch._replace(op=Linear(batch.op.geometry, self.backend))

    def _unrelated_slices(self, rng: Rng, stack: Geometry, split: str, count: int) -> Batch:
        has_patients = self.slices and self.slices.count(split)
        kind = "patient" if has_patients and rng.random() < 0.3 else "any"
        protocol = self._protocol(_PROTOCOLS[kind])
        apart = self._scans(rng, kind, stack.plane, split, count * stack.image_shape[0], protocol)
        truth, data = (each.unflatten(0, (count, -1)) for each in apart[:2] if each is not None)
        region = None if apart.region is None else apart.region.expand(stack.image_shape)
        return Batch(truth, data, Linear(stack, self.backend), region)

    def _kind(self, rng: Rng, split: str, side: int) -> str:
        kind = rng.choice(list(_SHARES), p=list(_SHARES.values()))
        has_patients = self.slices and self.slices.count(split)
        if (kind == "patient" and not has_patients) or (kind == "ideal" and side > _LARGEST_IDEAL):
            kind = "any"
        return str(kind)

    def _scans(
        self,
        rng: Rng,
        kind: str,
        geometry: Geometry,
        split: str,
        count: int,
        protocol: ScanProtocol,
    ) -> Batch:
        refine, rays_per_cell = (4, 1) if kind == "ideal" else (2, 2)
        fine_geometry = geometry.refined(refine).replace(
            detector_count=rays_per_cell * geometry.detector_count,
            detector_spacing=geometry.detector_spacing / rays_per_cell,
        )
        reach = geometry.field_radius
        side = max(geometry.image_shape)
        is_cut_off = reach < 0.475 * side
        in_medium = is_cut_off and rng.random() < 0.5
        radius = min(reach, side / 2 * rng.choice([1, 1, 1.2]))
        radius = side / 2 if is_cut_off and not in_medium else radius
        canvases = [Canvas(rng, fine_geometry.image_shape, refine * radius) for _ in range(count)]
        fine = np.stack([self._object(canvas, kind, split) for canvas in canvases])
        if protocol.is_hard(rng, BOTH_SIGNS):
            fine = np.stack([_signed(rng, image, refine) for image in fine])
        if in_medium:
            fine += np.stack([medium(rng, image.shape) for image in fine])
        means = torch.nn.functional.avg_pool2d(torch.from_numpy(fine), refine).numpy()
        blur = _target_blur(kind, geometry.cell_in_pixels)
        truth = torch.from_numpy(_softened(means, max(blur, 0)))
        fine = gaussian_filter(fine, refine * max(-blur, 0) ** 0.5, axes=(1, 2))
        rays = RayTransform(fine_geometry, "native")(torch.from_numpy(fine)).numpy()
        levels = truth.abs().flatten(1).quantile(0.995, 1).tolist()
        data = [
            detected(rng, scan_rays, geometry, level, protocol)
            for scan_rays, level in zip(rays, levels, strict=True)
        ]
        region = torch.from_numpy(geometry.field_of_view()) if is_cut_off else None
        op = Linear(geometry, self.backend)
        return Batch(truth, torch.from_numpy(np.stack(data)), op, region)

    def _object(self, canvas: Canvas, kind: str, split: str) -> Array:
        if kind == "cylinder" and canvas.chance(0.85):
            return drilled_cylinder(canvas)
        for _ in range(5 if kind == "patient" else 0):
            assert self.slices is not None
            index = int(canvas.rng.integers(self.slices.count(split)))
            image = slice_window(canvas, self.slices.density(split, index))
            if image.mean() > 0.05:  # not a window of air
                return image
        return random_object(canvas, is_plain=kind == "ideal" and canvas.chance(0.85))


def _happens(rng: Rng, chance: float) -> bool:
    """What never happens draws nothing, and so leaves the other samples as they are."""
    return chance > 0 and rng.random() < chance


def _signed(rng: Rng, image: Array, refine: int) -> Array:
    fine = torch.from_numpy(image)
    means = torch.nn.functional.avg_pool2d(fine[None], refine)[0]
    return with_both_signs(rng, means, fine)[1].numpy()


def _target_blur(kind: str, cell: float) -> float:
    """How much softer the target is than the object. Cells narrower than pixels resolve more."""
    if kind == "ideal":
        return 0.0
    width = 1 if cell < NARROWEST_CELL else np.clip((cell - 0.75) / 0.25, 0, 1)
    already_blurred = 1 if kind == "patient" else 0  # A slice has its scanner's blur.
    return float(CELL_BLUR * (width - already_blurred))


def _softened(image: Array, variance: float) -> Array:
    for axis in (-2, -1):
        image = convolve1d(image, [variance / 2, 1 - variance, variance / 2], axis)
    return image
