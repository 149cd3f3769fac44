"""Writes slabs as they are solved: to a file, or to a store in which a killed job goes on."""

import logging
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

from lpd.ct.inference.slabs import Finished
from lpd.ct.inference.solvers import Slab
from lpd.io.volumes.image_file import image_writer
from lpd.io.volumes.preview import Cuts
from lpd.io.volumes.sixteen_bits import SixteenBits
from lpd.io.volumes.zarr_store import VolumeStore

Compute = Callable[[list[Slab]], Iterator[Finished]]
log = logging.getLogger(__name__)


def to_file(
    path: Path, slabs: list[Slab], compute: Compute, cuts: Cuts, bits: SixteenBits | None
) -> list[Any]:
    """Fills the preview's `cuts` on the way. Returns each slab's repairs."""
    with image_writer(path, cuts.grid, bits) as write:
        return _written(compute(slabs), lambda result: write(result.first, result.images), cuts)


def to_store(
    path: Path, slabs: list[Slab], compute: Compute, cuts: Cuts, job: dict[str, Any], anew: bool
) -> list[Any]:
    """The same, for only the slabs that an unfinished store of this very `job` lacks."""
    store = VolumeStore(path, cuts.grid)
    with store.opened(job, anew):
        places = [range(slab.first, slab.first + len(slab.slices)) for slab in slabs]
        notes = {place.start: store.done(place) for place in places}
        done = {first: noted for first, noted in notes.items() if noted is not None}
        if done:
            log.info("Going on: %d of %d slabs are already there.", len(done), len(slabs))
        missing = compute([slab for slab in slabs if slab.first not in done])
        repairs = _written(missing, lambda result: store.write(*result[:3]), cuts)
        for number in {n for place in places if place.start in done for n in place} & set(
            cuts.wanted
        ):
            cuts.add(number, store.array[number][None])
        store.finish()
    return [*done.values(), *repairs]


def _written(results: Iterator[Finished], write: Callable[[Finished], Any], cuts: Cuts) -> Any:
    """A slab is written while the next is solved."""
    repairs = []
    pending: Future[Any] | None = None
    with ThreadPoolExecutor(1) as writer:
        for result in results:
            if pending:
                pending.result()
            pending = writer.submit(write, result)
            cuts.add(result.first, result.images)
            repairs.append(result.repairs)
        if pending:
            pending.result()
    return repairs
