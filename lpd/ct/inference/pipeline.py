"""`lpd reconstruct` from start to end: open the scan, plan its slabs, then read, solve, write."""

import logging
import math
import time
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lpd import __version__
from lpd.common.atomic import refuse_to_overwrite
from lpd.common.devices import choose_device, keep_freed_memory
from lpd.common.errors import LpdError, one_of
from lpd.common.read_files import ReadFiles
from lpd.common.text_table import printable
from lpd.common.words import counted
from lpd.core.reconstructor import Reconstructor
from lpd.ct.geometry import crosses_slices
from lpd.ct.geometry_files.geometry_file import write_geometry
from lpd.ct.inference import fitting, outputs, planning, resuming, room
from lpd.ct.inference.check import RIVALS, check
from lpd.ct.inference.choice import Choice, Classical, choose
from lpd.ct.inference.claim import claimed
from lpd.ct.inference.cluster import Cluster, connected
from lpd.ct.inference.imports import import_all
from lpd.ct.inference.page import fbp_copy, for_the_page
from lpd.ct.inference.progress import foreseen_seconds, with_progress
from lpd.ct.inference.request import Request
from lpd.ct.inference.slabs import Finished, Place, Work, computed_here
from lpd.ct.inference.solvers import Slab, Solver
from lpd.ct.projectors.choice import BACKENDS, require_backend, triton_problem
from lpd.ct.scans.reading import open_scan
from lpd.ct.scans.scan import Scan
from lpd.io.names import ALIASES, find_model, states_orientation
from lpd.io.pages.volume_page import write_volume_page
from lpd.io.volumes import zarr_store
from lpd.io.volumes.image_file import Grid
from lpd.io.volumes.preview import Cuts
from lpd.io.volumes.side_files import side_files, write_record
from lpd.methods.fbp import FBP

_CHECKED_SLICES, _CHECKED_VOXELS = 8, 2**22  # of a stack, and of a cone
_CHECK_INPUTS_EVERY = 30  # seconds. A scan may be thousands of files on a network drive.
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
        request = resuming.as_begun(request, begun)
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
        notes = _say(scan.findings) + _require_fit(request, scan, choice.model)
        slices = planning.wanted_slices(scan, request.scan.slice_range(), request.scan.slices)
        neighbours = planning.takes_neighbours(request.neighbours, scan, choice)
        solver = planning.solver_for(request, scan, choice, neighbours, len(slices))
        _require_disk(request, scan, slices, folder)
        thickness = _thickness(request, solver, slices, cluster, resuming.thickness_of(begun))
        if isinstance(choice, Classical) and not choice.is_tuned:  # Slow, so refusals go first.
            choice = planning.tuned(choice, scan, neighbours)
            solver = planning.with_choice(solver, choice)
        grid = _grid(request, scan, slices)
        record = _record(request, choice, scan, neighbours, imports)
        record["origin"] = list(grid.origin)
        record |= _orientation(request, scan, grid)
        if request.check:
            record["check"] = _check(request, choice, scan, neighbours)
        work = Work(replace(solver, thickness=thickness), request.rescaling, request.device)
        cuts = Cuts(grid)
        record |= _write(request, scan, work, slices, cuts, record, cluster, begun)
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


def _say(notes: list[str]) -> list[str]:
    for note in notes:
        log.info("%s", printable(note))
    return notes


def _require_fit(request: Request, scan: Scan, model: Reconstructor | None) -> list[str]:
    """Returns notes on a model that is used on another geometry than its own."""
    notes: list[str] = []
    if not request.scheduler:
        require_backend(request.operator, scan.geometry)
    if request.save_geometry:
        is_going_on = request.is_resumable and zarr_store.unfinished_job(request.output) is not None
        refuse_to_overwrite(request.save_geometry, request.overwrite or is_going_on)
        write_geometry(scan.geometry, request.save_geometry)
    if model and model.method.expects_own_geometry:
        saved = request.any_geometry, request.save_geometry, request.output
        notes = _say(fitting.require_geometry(model, request.model, scan.geometry, *saved))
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


def _grid(request: Request, scan: Scan, slices: range) -> Grid:
    g = scan.geometry
    x, y = g.pixel_positions()
    if crosses_slices(g):
        z = g.slice_heights()[slices[0]]
        step = slices.step
    else:  # From the detector's middle row.
        row = np.mean(scan.numbers[: scan.row_binning]) - (scan.source.stack.slices - 1) / 2
        z = row * scan.slice_spacing / scan.row_binning / abs(scan.numbers.step)
        step = 1
        step *= 1 if scan.numbers.step > 0 else -1
    shape = (len(slices), *g.image_shape[-2:]) if scan.is_stack else g.image_shape[-2:]
    origin = tuple(round(float(each), 9) + 0.0 for each in (x[0], y[0], z))
    unit = "HU" if request.water else "1/mm"
    spacing = scan.slice_spacing * abs(step)
    is_mirrored = scan.source.frames.is_mirrored != request.mirror
    return Grid(shape, g.pixel_size, spacing, None, unit, origin, step < 0, is_mirrored)


def _orientation(request: Request, scan: Scan, grid: Grid) -> dict[str, Any]:
    source = scan.source.frames.handedness_source
    if "vectors" in scan.stated and "vectors" not in scan.source.frames.geometry:
        source = "the vectors, taken as right-handed"
    handedness = f"by {source}" if source else "unknown: the input does not tell"
    if request.mirror:
        handedness = "by --mirror"
    elif not source and scan.is_stack and states_orientation(request.output):
        log.info("The input does not tell left from right. If they are swapped, pass --mirror.")
    return {"handedness": handedness, "voxel_to_lps": (grid.to_lps[:3] + 0.0).tolist()}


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


def _record(
    request: Request, choice: Choice, scan: Scan, neighbours: bool, imports: dict[str, str]
) -> dict[str, Any]:
    return {
        "command": request.command,
        "version": __version__,
        "model": ALIASES.get(request.model, request.model),
        "settings": choice.settings,
        "neighbours": neighbours,
        "keep_detail": request.keep_detail,
        "imports": imports,
        **({"water": request.water} if request.water else {}),
        **scan.record(),
    }


def _check(request: Request, choice: Choice, scan: Scan, neighbours: bool) -> dict[str, float]:
    g, count = scan.geometry, _CHECKED_SLICES
    is_tv = choice.name == "tv"
    if request.neighbours is None and not is_tv:  # A network's rival is 3D TV.
        neighbours = len(scan) > 1 and abs(scan.numbers.step) == 1
    if g.rays_cross_slices:
        count = max(count, int(_CHECKED_VOXELS / math.prod(g.image_shape[1:]) / g.row_in_pixels))
    rows, geometry = planning.sample(scan, neighbours, count)
    data = scan[rows].to(choose_device("auto" if request.scheduler else request.device))
    numbers = scan.numbers[:: scan.row_binning]
    if g.rays_cross_slices or len(scan) == 1:
        part = "turns" if g.travels else "rows"
        where = "" if geometry == g else f" of the middle {part}"
    elif isinstance(rows, slice):
        where = f" of slices {numbers[rows][0]} to {numbers[rows][-1]}"
    else:
        where = f" of slice {numbers[rows]}"
    weight = choice.method.value if isinstance(choice, Classical) and is_tv else None
    is_a_rival = isinstance(choice, Classical) and choice.name in RIVALS
    tested = choose("general", {}) if is_a_rival else choice
    backend = "auto" if request.scheduler else request.operator
    return check(data, geometry, scan.is_cut_off, tested, weight, backend, request.output, where)


def _write(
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
            notes.extend(_say([text for text in result.doubts if text not in notes]))
            yield result
        scan.source.inputs.require_unchanged()  # before the output takes its name

    slabs = work.solver.plan(slices)
    notes += _say(work.solver.remarks(slabs))
    if request.is_resumable:
        job = resuming.job_of(request, record, scan, slices, work.solver.thickness, begun)
        repairs = outputs.to_store(request.output, slabs, compute, cuts, job, request.overwrite)
    else:
        bits = request.sixteen_bits()
        repairs = outputs.to_file(request.output, slabs, compute, cuts, bits)
        if bits:
            gained |= bits.record()
            _say([bits.note()])
    for each in repairs:
        scan.add_repairs(each)
    _say(scan.repair_notes)
    for key in Place._fields:
        gained[key] = ", ".join(sorted({getattr(place, key) for place in places}))
    return gained | {"corrections": notes}


def _warn_of_cpu_projector(operator: str) -> None:
    if operator not in ("native", "fourier"):
        slow = "There is a GPU, but the projections run on the CPU, which is slow"
        log.warning("%s: %s.", slow, triton_problem())
