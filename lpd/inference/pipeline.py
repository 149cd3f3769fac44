"""`lpd reconstruct` from start to end: open the scan, plan its slabs, then read, solve, write."""

import hashlib
import logging
import math
from collections.abc import Iterator
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

from lpd import __version__
from lpd.common.atomic import refuse_to_overwrite
from lpd.common.devices import choose_device, keep_freed_memory
from lpd.common.errors import LpdError
from lpd.common.text_table import printable
from lpd.inference import cluster, fitting, outputs, solvers
from lpd.inference.check import check
from lpd.inference.request import OWN_FLAGS, Request
from lpd.inference.slabs import Finished, Work, computed_here, foreseen_seconds, with_progress
from lpd.io import model_file, zarr_store
from lpd.io.geometry_file import write_geometry
from lpd.io.image_file import Grid
from lpd.io.names import ALIASES, beside, find_model
from lpd.io.preview import Cuts, is_preview
from lpd.io.record import write_record
from lpd.methods.reconstructor import Reconstructor, new_model
from lpd.methods.tv_weight import choose_weight
from lpd.scans.reading import open_scan
from lpd.scans.scan import Scan

# For fewer pixels, building the bfloat16 kernel takes longer than it saves.
_BFLOAT16_PIXELS = 2**21
log = logging.getLogger(__name__)


def reconstruct(request: Request) -> list[Path]:
    """Returns the files that it wrote."""
    output, address = request.output, request.scheduler
    preview, checked = beside(output, ".png"), beside(output, ".check.png")
    for picture in [preview, checked][: 1 + request.check]:
        refuse_to_overwrite(picture, request.overwrite or is_preview(picture))
    if request.is_resumable:
        zarr_store.require_free(output, request.overwrite)
    keep_freed_memory()
    model = None if request.model in OWN_FLAGS else model_file.load(request.model)
    device = choose_device("auto" if address else request.device)
    with cluster.connected(address) if address else nullcontext() as client:
        scratch = next(folder for folder in output.absolute().parents if folder.is_dir())
        defaults = fitting.defaults_of(model)
        with open_scan(request.source, request.scan, defaults, scratch, not client) as scan:
            _require_fit(request, scan, model)
            slices = _slices(scan, request.scan.slice_range(), request.scan.slices)
            solver, settings = _solver(request, scan, model, len(slices))
            record = _record(request, scan, settings)
            if request.check:
                network = request.model if model else "general"
                weight = settings.get("weight") or _tv_weight(scan)
                record["check"] = check(scan, network, weight, checked, device)
            work = Work(scan, solver, request.scan.mu or 1.0, request.device)
            cuts = _write(request, work, slices, record, client)
    written = write_record(output, record | {"corrections": scan.notes})
    cuts.save(preview)
    return [output, preview, written]


def _say(notes: list[str]) -> list[str]:
    for note in notes:
        log.info("%s", printable(note))
    return notes


def _require_fit(request: Request, scan: Scan, model: Reconstructor | None) -> None:
    _say(scan.findings)
    if request.save_geometry:
        is_going_on = request.is_resumable and zarr_store.unfinished_job(request.output) is not None
        refuse_to_overwrite(request.save_geometry, request.overwrite or is_going_on)
        write_geometry(scan.geometry, request.save_geometry)
    if model and not model.method.fits_any_geometry:
        saved = request.any_geometry, request.save_geometry, request.output
        scan.findings += _say(fitting.require_geometry(model, request.model, scan.geometry, *saved))
        if not request.any_range:
            fitting.require_range(model, scan)


def _slices(scan: Scan, wanted: slice, as_typed: str) -> range:
    """Those of the result. A stack's scan holds no others; a cone's holds every row."""
    if not scan.geometry.rays_cross_slices:
        return range(len(scan))
    if not (slices := range(count := scan.geometry.image_shape[0])[wanted]):
        raise LpdError(f"--slices {as_typed} picks none of the {count} slices.")
    return slices


def _solver(
    request: Request, scan: Scan, model: Reconstructor | None, slices: int
) -> tuple[solvers.Solver, dict[str, Any]]:
    """With its settings, as the record states them."""
    g = scan.geometry
    iterative = solvers.WholeCone if g.rays_cross_slices else solvers.SliceBySlice
    if model:
        path, fits_any = find_model(request.model).absolute(), model.method.fits_any_geometry
        g = g if fits_any or fitting.differences(g, model.geometry) else model.geometry
        bfloat16 = fits_any and slices * math.prod(g.image_shape[-2:]) >= _BFLOAT16_PIXELS
        settings: dict[str, Any] = {"sha256": hashlib.sha256(path.read_bytes()).hexdigest()}
        build = partial(model_file.load, path)
        return iterative(g, build, bfloat16, slab_values=2**22, passes=10), settings
    if request.model == "fbp":
        settings = {"filter": request.filter or "hann", "cutoff": request.cutoff or 1.0}
        direct = solvers.Fdk if g.rays_cross_slices else solvers.Fbp
        return direct(g, scan.is_cut_off, **settings), settings
    iterations = request.iterations or 1000
    settings = {"weight": request.weight or _tv_weight(scan), "iterations": iterations}
    build = partial(new_model, "tv", **settings)
    return iterative(g, build, slab_values=2**24, passes=iterations), settings


def _tv_weight(scan: Scan) -> float:
    data = scan[:] if scan.geometry.rays_cross_slices else scan[scan.busiest]
    weight = choose_weight(data, scan.geometry)
    log.info("TV weight %g, chosen on views left out; a larger --weight is smoother.", weight)
    return weight


def _record(request: Request, scan: Scan, settings: dict[str, Any]) -> dict[str, Any]:
    name = ALIASES.get(request.model, request.model)
    own = {"command": request.command, "version": __version__, "model": name, "settings": settings}
    return own | scan.record()


def _write(
    request: Request, work: Work, slices: range, record: dict[str, Any], client: Any
) -> Cuts:
    def compute(slabs: list[solvers.Slab]) -> Iterator[Finished]:
        results = cluster.computed_on(client, work, slabs) if client else computed_here(work, slabs)
        foreseen = 0 if client else foreseen_seconds(work.solver, slabs, work.device)
        return with_progress(results, sum(len(slab.slices) for slab in slabs), foreseen)

    scan, slabs = work.scan, work.solver.plan(slices)
    shape = (len(slices),) * scan.is_stack + scan.geometry.image_shape[-2:]
    cuts = Cuts(Grid(shape, scan.geometry.pixel_size, scan.slice_spacing * abs(slices.step)))
    if request.is_resumable:
        job = {key: record[key] for key in record if key not in ("command", "model", "check")} | {
            "slices": repr([scan.numbers, slices, work.gain, range(len(slabs[0].slices))]),
            **scan.record(for_job=True),
        }
        repairs = outputs.to_store(request.output, slabs, compute, cuts, job, request.overwrite)
    else:
        repairs = outputs.to_file(
            request.output, slabs, compute, cuts, bits := request.sixteen_bits()
        )
        if bits:
            record |= bits.record()
            _say([bits.note()])
    for each in repairs:
        scan.add_repairs(each)
    _say(scan.repair_notes)
    return cuts
