"""Solves a job's slabs, here or on a cluster, and writes them."""

import logging
import time
from collections.abc import Iterator
from typing import Any

from lpd.common.text_table import printable
from lpd.ct.inference import outputs, resuming
from lpd.ct.inference.cluster import Cluster
from lpd.ct.inference.progress import foreseen_seconds, with_progress
from lpd.ct.inference.request import Request
from lpd.ct.inference.slabs import Finished, Place, Work, computed_here
from lpd.ct.inference.solvers import Slab
from lpd.ct.projectors.choice import triton_problem
from lpd.ct.scans.scan import Scan
from lpd.io.volumes.preview import Cuts

_CHECK_INPUTS_EVERY = 30  # seconds. A scan may be thousands of files on a network drive.
log = logging.getLogger(__name__)


def say(notes: list[str]) -> list[str]:
    for note in notes:
        log.info("%s", printable(note))
    return notes


def write_slabs(
    request: Request,
    scan: Scan,
    work: Work,
    slices: range,
    cuts: Cuts,
    record: dict[str, Any],
    cluster: Cluster | None,
    begun: resuming.JobDescription,
) -> dict[str, Any]:
    """Solves and writes the slabs, and fills the preview's `cuts`. Returns more for the record."""
    places: set[Place] = set()
    notes: list[str] = []
    gained: dict[str, Any] = {}

    def note(place: Place) -> None:
        is_split = place.device == "cuda" and place.operator in ("native", "fourier")
        if is_split and place not in places and work.solver.cost.passes:
            _warn_of_cpu_projector(request.operator)
        places.add(place)

    def compute(slabs: list[Slab]) -> Iterator[Finished]:
        if cluster:
            results = cluster.computed(scan, work, slabs, record["imports"])
            foreseen, at_once = 0.0, cluster.size()
        else:
            note(work.place())
            results = computed_here(scan, work, slabs)
            foreseen = foreseen_seconds(work.solver, slabs, work.device)
            at_once = 1
        checked_at = time.monotonic()
        for result in with_progress(results, work.solver, slabs, foreseen, at_once):
            if time.monotonic() - checked_at > _CHECK_INPUTS_EVERY:
                scan.source.inputs.require_unchanged()
                checked_at = time.monotonic()
            note(result.place)
            notes.extend(say([text for text in result.doubts if text not in notes]))
            yield result
        scan.source.inputs.require_unchanged()  # before the output takes its name

    slabs = work.solver.plan(slices)
    notes += say(work.solver.remarks(slabs))
    if request.is_resumable:
        job = resuming.job_of(request, record, scan, slices, work.solver.thickness, begun)
        repairs = outputs.to_store(request.output, slabs, compute, cuts, job, request.overwrite)
    else:
        bits = request.sixteen_bits()
        repairs = outputs.to_file(request.output, slabs, compute, cuts, bits)
        if bits:
            gained |= bits.record()
            say([bits.note()])
    for each in repairs:
        scan.add_repairs(each)
    say(scan.repair_notes)
    for key in Place._fields:
        gained[key] = ", ".join(sorted({getattr(place, key) for place in places}))
    return gained | {"corrections": notes}


def _warn_of_cpu_projector(operator: str) -> None:
    if operator not in ("native", "fourier"):
        slow = "There is a GPU, but the projections run on the CPU, which is slow"
        log.warning("%s: %s.", slow, triton_problem())
