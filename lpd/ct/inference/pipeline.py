"""`lpd reconstruct` from start to end: open the scan, plan its slabs, then read, solve, write."""

import logging
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from lpd.common.atomic import refuse_to_overwrite
from lpd.common.devices import choose_device, keep_freed_memory
from lpd.common.errors import LpdError, one_of
from lpd.common.read_files import ReadFiles
from lpd.common.words import counted
from lpd.core.reconstructor import Reconstructor
from lpd.ct.geometry_files.geometry_file import write_geometry
from lpd.ct.inference import fitting, planning, resuming, room
from lpd.ct.inference.checked_part import check_scan
from lpd.ct.inference.choice import Choice, Classical, choose
from lpd.ct.inference.claim import claimed
from lpd.ct.inference.cluster import Cluster, connected
from lpd.ct.inference.imports import import_all
from lpd.ct.inference.page import fbp_copy, for_the_page
from lpd.ct.inference.record import grid_of, job_record, orientation
from lpd.ct.inference.request import Request
from lpd.ct.inference.slabs import Work
from lpd.ct.inference.solvers import Solver
from lpd.ct.inference.writing import say, write_slabs
from lpd.ct.projectors.choice import BACKENDS, require_backend
from lpd.ct.scans.reading import open_scan
from lpd.ct.scans.scan import Scan
from lpd.io.names import find_model
from lpd.io.pages.volume_page import write_volume_page
from lpd.io.volumes import zarr_store
from lpd.io.volumes.grid import Grid
from lpd.io.volumes.preview import Cuts
from lpd.io.volumes.side_files import side_files, write_record
from lpd.methods.fbp import FBP

log = logging.getLogger(__name__)


class Written(NamedTuple):
    output: Path
    preview: Path
    page: Path
    record: Path
    grid: Grid


def reconstruct(request: Request) -> Written:
    output, address = request.output, request.scheduler
    begun: resuming.JobDescription = {}
    if request.is_resumable:
        zarr_store.require_free(output, request.overwrite)
        begun = {} if request.overwrite else zarr_store.unfinished_job(output) or {}
        request = resuming.apply_stored_settings(request, begun)
    one_of("--operator", request.operator, BACKENDS)
    choose_device("auto" if address else request.device)
    keep_freed_memory()
    imports = import_all(request.imports, Path.cwd())
    choice = choose(request.model, request.settings)
    _require_flags_to_apply(request, choice)
    folder = next(each for each in output.absolute().parents if each.is_dir())
    defaults, axis = fitting.defaults_of(choice.model), resuming.axis_of(begun)
    with (
        connected(address) if address else nullcontext() as cluster,
        open_scan(request.source, request.scan, defaults, folder, kept_axis=axis) as scan,
        claimed(request, scan.source.inputs, _code_files(request, choice)),
    ):
        request = _with_water(request, scan)
        if request.water and "detector_spacing" not in scan.stated and choice.fits_any_geometry:
            raise LpdError(
                "--water is per mm, so Hounsfield units need the cells' size. Give it with "
                "--detector-spacing MM."
            )
        notes = say(scan.findings) + _require_fit(request, scan, choice.model)
        slices = planning.wanted_slices(scan, request.scan.slice_range(), request.scan.slices)
        neighbours = planning.takes_neighbours(request.neighbours, scan, choice)
        solver = planning.solver_for(request, scan, choice, neighbours, len(slices))
        _require_disk(request, scan, slices, folder)
        thickness = _thickness(request, solver, slices, cluster, resuming.thickness_of(begun))
        if isinstance(choice, Classical) and not choice.is_tuned:  # Slow, so refusals go first.
            choice = planning.tuned(choice, scan, neighbours)
            solver = planning.with_choice(solver, choice)
        grid = grid_of(request, scan, slices)
        record = job_record(request, choice, scan, neighbours, imports)
        record["origin"] = list(grid.origin)
        record |= orientation(request, scan, grid)
        if request.check:
            record["check"] = check_scan(request, choice, scan, neighbours)
        work = Work(replace(solver, thickness=thickness), request.rescaling, request.device)
        cuts = Cuts(grid)
        record |= write_slabs(request, scan, work, slices, cuts, record, cluster, begun)
        record["corrections"] = notes + record["corrections"] + scan.repair_notes
        preview, page, written, _ = side_files(output)
        write_record(written, output, record)
        cuts.save(preview, output)
        fbp = (
            None
            if type(choice.method) is FBP
            else fbp_copy(scan, slices, cuts.grid, work.rescaling)
        )
        is_mm = "detector_spacing" in scan.stated
        write_volume_page(page, output, cuts.copy, fbp, for_the_page(record), is_mm)
    return Written(output, preview, page, written, grid._replace(window=record.get("window")))


def _require_flags_to_apply(request: Request, choice: Choice) -> None:
    if not isinstance(choice, Classical) or type(choice.method) is not FBP:
        return
    if request.keep_detail:
        raise LpdError("--keep-detail goes with a network or TV. For FBP, use --filter ramp.")
    if request.operator in ("triton", "astra", "tomosipo"):
        raise LpdError(f"FBP has its own back-projector. Leave out --operator {request.operator}.")


def _code_files(request: Request, choice: Choice) -> ReadFiles:
    """The model's file, and those of --import."""
    models = [find_model(choice.name)] if choice.model else []
    return ReadFiles([*models, *(Path(name).expanduser() for name in request.imports)])


def _require_fit(request: Request, scan: Scan, model: Reconstructor | None) -> list[str]:
    """Returns notes on a model that is used on another geometry than its own."""
    notes: list[str] = []
    if not request.scheduler:
        require_backend(request.operator, scan.geometry)
    if request.save_geometry:
        is_resuming = request.is_resumable and zarr_store.unfinished_job(request.output) is not None
        refuse_to_overwrite(request.save_geometry, request.overwrite or is_resuming)
        write_geometry(scan.geometry, request.save_geometry)
    if model and model.method.expects_own_geometry:
        saved = request.any_geometry, request.save_geometry, request.output
        notes = say(fitting.require_geometry(model, request.model, scan.geometry, *saved))
        if not (request.any_range or model.method.fits_any_geometry):
            fitting.require_range(model, scan)
    return notes


def _with_water(request: Request, scan: Scan) -> Request:
    if not request.reads_water:
        return request
    water = scan.source.frames.water
    if water is None:
        raise LpdError("--water auto: the files do not say. Give water's attenuation per mm.")
    return replace(request, water=water)


def _require_disk(request: Request, scan: Scan, slices: range, folder: Path) -> None:
    chunks = (request.output / "0").rglob("*") if request.is_resumable else ()
    held = sum(chunk.stat().st_size for chunk in chunks if chunk.is_file())
    numbers = slices if scan.geometry.rays_cross_slices else scan.numbers[:: scan.row_binning]
    size = request.peak_bytes_per_voxel
    room.require_disk(folder, scan.geometry, numbers, request.scan, held, size)


def _thickness(
    request: Request, solver: Solver, slices: range, cluster: Cluster | None, begun: int
) -> int:
    """How many slices a slab may hold. A store keeps the thickness that it was `begun` with."""
    free, where = (cluster.room(), "a worker") if cluster else (room.free_memory(), "this machine")
    share = request.memory * 1e9 if request.memory else room.usual_share(solver.geometry)
    if request.memory and share < free:
        free, where = share, "--memory"
    fitted = room.fitted(solver, slices, free, share, request.scan, where)
    if fitted.thickness < solver.thickness and not begun:
        count, size = len(fitted.plan(slices)), room.size(fitted.peak(slices))
        log.info("It is solved in %s of up to %s, to fit in memory.", counted(count, "slab"), size)
    return begun or fitted.thickness
