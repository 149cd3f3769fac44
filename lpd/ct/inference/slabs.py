"""Reads and solves slabs in this process."""

import logging
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lpd.common.array_type import Array
from lpd.common.devices import choose_device, free_gpu_memory
from lpd.common.errors import LpdError, collected_doubts
from lpd.ct.inference.solvers import Slab, Solver, picked
from lpd.ct.scans.scan import Scan
from lpd.ct.scans.steps import Repairs

_GPU_APPETITE = 3  # In torch, FDK holds seven arrays where the CPU's kernel holds under three.
log = logging.getLogger(__name__)


class Rows(NamedTuple):
    values: Array  # line integrals, (rows, views, cells)
    repairs: dict[str, Repairs]


class Place(NamedTuple):
    operator: str
    device: str


class Finished(NamedTuple):
    first: int  # its place in the result
    images: Array  # (slices, y, x), in the output's unit
    repairs: dict[str, Repairs]
    place: Place
    doubts: tuple[str, ...] = ()


def read(scan: Scan, slab: Slab) -> Rows:
    rows, views = (slice(each.start, each.stop) for each in (slab.rows, slab.views))
    return Rows(scan[rows, views].numpy(), scan.repairs_of(slab.rows, views))


@dataclass
class Work:
    """All that a process needs to turn a slab's rows into its images."""

    solver: Solver
    rescaling: tuple[float, float]  # a gain and an offset
    device: str

    def place(self) -> Place:
        device = choose_device(self.device)
        return Place(self.solver.operator(device), device.type)

    @torch.no_grad()
    def solve(self, slab: Slab, rows: Rows) -> Finished:
        device = choose_device(self.device)
        data = torch.from_numpy(np.require(rows.values, requirements="W"))
        on_cpu = device.type == "cpu"
        with collected_doubts() as doubts:
            images = self.solver.solve(slab, data) if on_cpu else self._on_gpu(slab, data, device)
        gain, offset = self.rescaling
        images = images if (gain, offset) == (1, 0) else images * gain + offset
        if not images.sum().isfinite():  # That is quick, but may only have overflowed.
            _require_finite(images, slab.slices)
        return Finished(slab.first, images.numpy(), rows.repairs, self.place(), tuple(doubts))

    def _on_gpu(self, slab: Slab, data: Tensor, device: torch.device) -> Tensor:
        """Solves the slab in parts that should fit the GPU, and halves them if they do not."""
        self.solver = self.solver.within(free_gpu_memory(device) / _GPU_APPETITE, slab.slices)
        while True:
            try:
                parts = self.solver.plan(slab.slices)
                each = ((part, _data_of(part, slab, data).to(device)) for part in parts)
                return torch.cat([self.solver.solve(*part).cpu() for part in each])
            except torch.OutOfMemoryError:
                thinner = self.solver.thinner()
                if thinner is None:
                    raise
            log.info("The GPU ran out of memory. Going on in slabs of %d.", thinner.thickness)
            self.solver = thinner


def _require_finite(images: Tensor, numbers: range) -> None:
    for number, image in zip(numbers, images, strict=True):
        if not image.isfinite().all():
            raise LpdError(f"Slice {number} came out as NaN or infinity. Check its values' size.")


def _data_of(part: Slab, slab: Slab, data: Tensor) -> Tensor:
    first = part.views.start - slab.views.start
    return picked(data, slab.rows, part.rows)[:, first : first + len(part.views)]


def computed_here(scan: Scan, work: Work, slabs: list[Slab]) -> Iterator[Finished]:
    """Yields the solved slabs in order. The next slab is read while one is solved."""
    with ThreadPoolExecutor(1) as reader:
        reads = (reader.submit(read, scan, slab) for slab in slabs)
        ahead = next(reads, None)
        for slab in slabs:
            assert ahead is not None
            rows = ahead.result()
            ahead = next(reads, None)
            yield work.solve(slab, rows)
