"""Reads and solves slabs in this process, and says how long that will take."""

import logging
import math
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from tqdm.auto import tqdm

from lpd.common.array_type import Array
from lpd.common.devices import choose_device
from lpd.common.errors import LpdError
from lpd.common.words import duration
from lpd.inference.solvers import Slab, Solver
from lpd.physics.ray_transform import RayTransform
from lpd.scans.scan import Scan
from lpd.scans.steps import Repairs

LONG_SECONDS = 10
log = logging.getLogger(__name__)


class Finished(NamedTuple):
    first: int  # its place in the result
    images: Array  # (slices, y, x), in attenuation per mm
    repairs: dict[int, Repairs]


@dataclass
class Work:
    """All that a process needs to turn a slab's numbers into its images."""

    scan: Scan
    solver: Solver
    gain: float
    device: str

    def read(self, slab: Slab) -> Tensor:
        return self.scan[slab.rows.start : slab.rows.stop]

    @torch.no_grad()
    def solve(self, slab: Slab, data: Tensor) -> Finished:
        images = self.solver.solve(slab, data.to(choose_device(self.device)))
        images = images if self.gain == 1 else images * self.gain
        if not (images.sum().isfinite() or (finite := images.isfinite().flatten(1).all(1)).all()):
            number = slab.slices[int(finite.int().argmin())]
            raise LpdError(f"Slice {number} came out as NaN or infinity. Check its values' size.")
        return Finished(slab.first, images.cpu().numpy(), self.scan.repairs_of(slab.rows))


def computed_here(work: Work, slabs: list[Slab]) -> Iterator[Finished]:
    """In order. The next slab is read while one is solved."""
    with ThreadPoolExecutor(1) as reader:
        reads = (reader.submit(work.read, slab) for slab in slabs)
        ahead = next(reads, None)
        for slab in slabs:
            assert ahead is not None
            data, ahead = ahead.result(), next(reads, None)
            yield work.solve(slab, data)


def foreseen_seconds(solver: Solver, slabs: list[Slab], device: str) -> float:
    """For a job whose first slab is itself a long wait: from the time of one projection."""
    g, count = solver.geometry, 1 if solver.geometry.is_volume or not slabs else len(slabs[0].rows)
    if not slabs or solver.passes * count * math.prod(g.sinogram_shape) * g.image_shape[-1] < 2e10:
        return 0.0
    ray, x = RayTransform(g), torch.zeros(count, *g.image_shape, device=choose_device(device))
    ray(x)
    started = time.perf_counter()
    ray(x).sum().item()
    # The transpose and the work on the image take about twice as long again.
    return 3 * (time.perf_counter() - started) * solver.passes * len(slabs)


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
