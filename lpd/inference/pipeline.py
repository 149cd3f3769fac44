"""`lpd reconstruct` from start to end: read the scan, fit the model, solve, and write."""

import hashlib
import logging
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from lpd import __version__
from lpd.common.atomic import refuse_to_overwrite
from lpd.common.devices import choose_device, keep_freed_memory
from lpd.common.errors import LpdError
from lpd.common.text_table import printable
from lpd.inference import cluster
from lpd.inference.check import check
from lpd.inference.fitting import defaults_of, differences, require_fit
from lpd.inference.request import OWN_FLAGS, Request
from lpd.inference.slabs import Finished, computed_here, write_all
from lpd.inference.solver import Solver
from lpd.io import model_file, zarr_store
from lpd.io.geometry_file import write_geometry
from lpd.io.image_file import Grid, image_writer
from lpd.io.names import ALIASES, beside, find_model
from lpd.io.preview import Cuts, is_preview
from lpd.io.record import write_record
from lpd.methods.reconstructor import Reconstructor
from lpd.methods.tv_weight import choose_weight
from lpd.physics.geometry import ConeBeam
from lpd.scans.reading import open_scan
from lpd.scans.scan import Scan

Run = Callable[[list[range], Callable[[Finished], None]], None]
log = logging.getLogger(__name__)


def reconstruct(request: Request) -> list[Path]:
    """Returns the files that it wrote."""
    pictures = [
        beside(request.output, ending) for ending in [".png", ".check.png"][: 1 + request.check]
    ]
    for picture in pictures:
        refuse_to_overwrite(picture, request.overwrite or is_preview(picture))
    if request.is_resumable:
        zarr_store.require_free(request.output, request.overwrite)
    keep_freed_memory()
    model = None if request.model in OWN_FLAGS else model_file.load(request.model)
    with ExitStack() as stack:
        client = request.scheduler and stack.enter_context(cluster.connected(request.scheduler))
        if not client:
            choose_device(request.device)
        scratch = next(folder for folder in request.output.absolute().parents if folder.is_dir())
        options = request.source, request.scan, defaults_of(model), None if client else scratch
        scan = stack.enter_context(open_scan(*options, unpacks=not client))
        _say(scan.findings)
        _save_geometry(request, scan)
        if model:
            scan.findings += _say(require_fit(model, scan, request))
        solver = _solver(request, scan, model)
        record = _record(request, solver)
        if request.check:
            record["check"] = _checked(request, solver, pictures[1])

        def run(slabs: list[range], write: Callable[[Finished], None]) -> None:
            work = partial(cluster.computed_on, client) if client else computed_here
            foreseen = 0 if client or not slabs else solver.foreseen_seconds()
            share = len(slabs) / len(solver.slabs())
            write_all(work(solver, slabs), write, sum(map(len, slabs)), foreseen * share)

        shape = (len(solver.slices),) * scan.is_stack + scan.geometry.image_shape[-2:]
        step = abs(solver.slices.step)
        cuts = Cuts(Grid(shape, scan.geometry.pixel_size, scan.slice_spacing * step))
        (_to_store if request.is_resumable else _to_file)(request, solver, cuts, run)
        _say(scan.repair_notes)
    written = write_record(request.output, record | {"corrections": scan.notes})
    cuts.save(pictures[0])
    return [request.output, pictures[0], written]


def _say(notes: list[str]) -> list[str]:
    for note in notes:
        log.info("%s", printable(note))
    return notes


def _save_geometry(request: Request, scan: Scan) -> None:
    if request.save_geometry:
        is_going_on = request.is_resumable and zarr_store.unfinished_job(request.output) is not None
        refuse_to_overwrite(request.save_geometry, request.overwrite or is_going_on)
        write_geometry(scan.geometry, request.save_geometry)


def _solver(request: Request, scan: Scan, model: Reconstructor | None) -> Solver:
    slices = range(len(scan))
    if isinstance(scan.geometry, ConeBeam):
        count = scan.geometry.image_shape[0]
        if not (slices := range(count)[request.scan.slice_range()]):
            raise LpdError(f"--slices {request.scan.slices} picks none of the {count} slices.")
    settings: dict[str, Any]
    if model:
        is_own = not (model.method.fits_any_geometry or differences(scan.geometry, model.geometry))
        settings = {"in_own_geometry": is_own}
    elif request.model == "fbp":
        settings = {"filter": request.filter or "hann", "cutoff": request.cutoff or 1.0}
    else:
        settings = {
            "weight": request.weight or _tv_weight(scan),
            "iterations": request.iterations or 1000,
        }
    weights = find_model(request.model).absolute() if model else None
    kind = "network" if model else request.model
    return Solver(scan, kind, settings, weights, slices, request.scan.mu or 1.0, request.device)


def _tv_weight(scan: Scan) -> float:
    data = scan[:] if isinstance(scan.geometry, ConeBeam) else scan[scan.busiest]
    weight = choose_weight(data, scan.geometry)
    log.info("TV weight %g, chosen on views left out; a larger --weight is smoother.", weight)
    return weight


def _checked(request: Request, solver: Solver, picture: Path) -> dict[str, float]:
    weight = solver.settings.get("weight") or _tv_weight(solver.scan)
    network = request.model if solver.weights else "general"
    verdict = check(
        solver.scan,
        network,
        weight,
        picture,
        choose_device("auto" if request.scheduler else request.device),
    )
    print(verdict.text)
    return verdict.scores


def _record(request: Request, solver: Solver) -> dict[str, Any]:
    return {
        "command": request.command,
        "version": __version__,
        "model": ALIASES.get(request.model, request.model),
        "settings": {"sha256": _digest(solver.weights)} if solver.weights else solver.settings,
        **solver.scan.record(),
    }


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _to_file(request: Request, solver: Solver, cuts: Cuts, run: Run) -> None:
    with image_writer(request.output, cuts.grid) as write_slab:

        def write(result: Finished) -> None:
            write_slab(result.slab.start, result.images)
            cuts.add(result.slab.start, result.images)
            solver.scan.repairs.update(result.repairs)

        run(solver.slabs(), write)


def _to_store(request: Request, solver: Solver, cuts: Cuts, run: Run) -> None:
    scan, store = solver.scan, zarr_store.VolumeStore(request.output, cuts.grid)
    job = _record(request, solver) | {
        "slices": repr([scan.numbers, solver.slices, solver.gain, solver.slabs()[0]]),
        **scan.record(for_job=True),
    }
    del job["command"], job["model"]

    def write(result: Finished) -> None:
        store.write(result.slab.start, result.images, result.repairs)
        cuts.add(result.slab.start, result.images)
        scan.repairs.update(result.repairs)

    with store.opened(job, request.overwrite):
        noted = {slab: store.done(slab) for slab in solver.slabs()}
        done = {slab: repairs for slab, repairs in noted.items() if repairs is not None}
        if done:
            log.info("Going on: %d of %d slabs are already there.", len(done), len(noted))
        run([slab for slab in noted if slab not in done], write)
        for slab, repairs in done.items():
            scan.add_repairs(repairs)
            for number in set(slab) & set(cuts.wanted):
                cuts.add(number, store.array[number][None])
        store.finish()
