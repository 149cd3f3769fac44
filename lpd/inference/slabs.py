"""Runs a solver over slabs, reading the next and writing the last while it computes."""

import logging
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

from tqdm.auto import tqdm

from lpd.common.array_type import Array
from lpd.common.words import duration
from lpd.inference.solver import Solver
from lpd.scans.steps import Repairs

LONG_SECONDS = 10
log = logging.getLogger(__name__)


class Finished(NamedTuple):
    slab: range
    images: Array
    repairs: dict[int, Repairs]


def finished(solver: Solver, slab: range, data: Any) -> Finished:
    return Finished(slab, solver.solve(slab, data), solver.scan.repairs_of(solver.rows(slab)))


def computed_here(solver: Solver, slabs: list[range]) -> Iterator[Finished]:
    with ThreadPoolExecutor(1) as reader:
        reads = (reader.submit(solver.read, slab) for slab in slabs)
        ahead = next(reads, None)
        for slab in slabs:
            assert ahead is not None
            data, ahead = ahead.result(), next(reads, None)
            yield finished(solver, slab, data)


def write_all(
    results: Iterator[Finished], write: Callable[[Finished], None], slices: int, foreseen: float
) -> None:
    if foreseen >= LONG_SECONDS:
        log.info("This will take about %s.", duration(foreseen))
    last = time.monotonic()
    pending: Future[None] | None = None
    bar = tqdm(desc="Reconstructing", total=slices, unit="slice", delay=2, disable=None)
    with ThreadPoolExecutor(1) as writer, bar:
        for number, result in enumerate(results):
            # The first slab may have paid for compiling, so the second can correct it.
            seconds, last = (time.monotonic() - last) * slices / len(result.slab), time.monotonic()
            is_news = number < 2 and not foreseen / 1.5 < seconds < foreseen * 1.5
            if (
                is_news
                and max(seconds, foreseen) >= LONG_SECONDS
                and 3 * len(result.slab) <= slices
            ):
                bar.clear()
                log.info("At this pace, it will take about %s.", duration(foreseen := seconds))
            if pending:
                pending.result()
            pending = writer.submit(write, result)
            bar.update(len(result.slab))
        if pending:
            pending.result()
