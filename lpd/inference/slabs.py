"""Reads and solves slabs in this process, and says how long that will take."""

import logging
import math
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from lpd.common.array_type import Array
from lpd.common.devices import choose_device, free_gpu_memory
from lpd.common.errors import LpdError
from lpd.common.words import duration
from lpd.inference.solvers import Slab, Solver, picked
from lpd.physics.ray_transform import RayTransform
from lpd.scans.scan import Scan
from lpd.scans.steps import Repairs

LONG_SECONDS = 10
_GPU_APPETITE = 3  # In torch, FDK holds seven arrays where the CPU's kernel holds under three.
log = logging.getLogger(__name__)


class Rows(NamedTuple):
    values: Array  # line integrals, (rows, views, cells)
    repairs: dict[int, Repairs]


class Place(NamedTuple):
    operator: str
    device: str


class Finished(NamedTuple):
    first: int  # its place in the result
    images: Array  # (slices, y, x), in attenuation per mm
    repairs: dict[int, Repairs]
    place: Place


def read(scan: Scan, slab: Slab) -> Rows:
    return Rows(scan[slab.rows.start : slab.rows.stop].numpy(), scan.repairs_of(slab.rows))


@dataclass
class Work:
    """All that a process needs to turn a slab's rows into its images."""

    solver: Solver
    gain: float
    device: str

    def place(self) -> Place:
        device = choose_device(self.device)
        return Place(self.solver.operator(device), device.type)

    @torch.no_grad()
    def solve(self, slab: Slab, rows: Rows) -> Finished:
        device = choose_device(self.device)
        data = torch.from_numpy(np.require(rows.values, requirements="W"))
        on_cpu = device.type == "cpu"
        images = self.solver.solve(slab, data) if on_cpu else self._on_gpu(slab, data, device)
        images = images if self.gain == 1 else images * self.gain
        if not (images.sum().isfinite() or (finite := images.isfinite().flatten(1).all(1)).all()):
            number = slab.slices[int(finite.int().argmin())]
            raise LpdError(f"Slice {number} came out as NaN or infinity. Check its values' size.")
        return Finished(slab.first, images.numpy(), rows.repairs, self.place())

    def _on_gpu(self, slab: Slab, data: Tensor, device: torch.device) -> Tensor:
        """In parts that its free memory should hold, and in halves of those if it does not."""
        self.solver = self.solver.within(free_gpu_memory(device) / _GPU_APPETITE, slab.slices)
        while True:
            try:
                parts = self.solver.plan(slab.slices)
                each = ((part, picked(data, slab.rows, part.rows).to(device)) for part in parts)
                return torch.cat([self.solver.solve(*part).cpu() for part in each])
            except torch.OutOfMemoryError:
                if (thinner := self.solver.thinner()) is None:
                    raise
            log.info("The GPU ran out of memory. Going on in slabs of %d.", thinner.thickness)
            self.solver = thinner


def computed_here(scan: Scan, work: Work, slabs: list[Slab]) -> Iterator[Finished]:
    """In order. The next slab is read while one is solved."""
    with ThreadPoolExecutor(1) as reader:
        reads = (reader.submit(read, scan, slab) for slab in slabs)
        ahead = next(reads, None)
        for slab in slabs:
            assert ahead is not None
            rows, ahead = ahead.result(), next(reads, None)
            yield work.solve(slab, rows)


def foreseen_seconds(solver: Solver, slabs: list[Slab], device: str) -> float:
    """For a job whose first slab is itself a long wait: from the time of one projection."""
    g, count = solver.geometry, 1 if solver.geometry.is_volume or not slabs else len(slabs[0].rows)
    passes = solver.cost.passes
    if not slabs or passes * count * math.prod(g.sinogram_shape) * g.image_shape[-1] < 2e10:
        return 0.0
    ray, x = RayTransform(g), torch.zeros(count, *g.image_shape, device=choose_device(device))
    ray(x)
    started = time.perf_counter()
    ray(x).sum().item()
    # The transpose and the work on the image take about twice as long again.
    return 3 * (time.perf_counter() - started) * passes * len(slabs)


def with_progress(results: Iterator[Finished], slices: int, foreseen: float) -> Iterator[Finished]:
    """Shows a bar, and corrects the `foreseen` seconds from the first slabs' pace."""
    if foreseen >= LONG_SECONDS:
        log.info("This will take about %s.", duration(foreseen))
    last = time.monotonic()
    with tqdm(desc="Reconstructing", total=slices, unit="slice", delay=2, disable=None) as bar:
        for number, result in enumerate(results):
            count = len(result.images)
            # The first slab may have paid for compiling, so the second can correct it.
            seconds, last = (time.monotonic() - last) * slices / count, time.monotonic()
            is_news = number < 2 and not foreseen / 1.5 < seconds < foreseen * 1.5
            if is_news and max(seconds, foreseen) >= LONG_SECONDS and 3 * count <= slices:
                bar.clear()
                log.info("At this pace, it will take about %s.", duration(foreseen := seconds))
            yield result
            bar.update(count)
