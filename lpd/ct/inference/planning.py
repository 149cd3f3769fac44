"""From the flags and the scan to a solver."""

import logging
import math
from dataclasses import replace
from typing import Any

import numpy as np

from lpd.common.errors import LpdError
from lpd.ct.extent import needed_margin, widened
from lpd.ct.geometry import Geometry
from lpd.ct.inference import fitting, solvers
from lpd.ct.inference.choice import Choice, Classical, Trained
from lpd.ct.inference.cone_slabs import ConeSlabs
from lpd.ct.inference.request import Request
from lpd.ct.inference.solvers import Solver
from lpd.ct.methods.choosing import choose_setting
from lpd.ct.scans.scan import Scan
from lpd.io.names import ALIASES
from lpd.methods.fbp import FBP

# For fewer pixels, bfloat16 saves too little time to be worth its rounding and its first build.
_BFLOAT16_PIXELS = 2**21
_WEIGHT_ROWS = _WIDTH_ROWS = 12
_WIDTH_VIEWS = 1024
_SLOW_SEARCH_VOXELS = 2**19
log = logging.getLogger(__name__)


def wanted_slices(scan: Scan, wanted: slice, as_typed: str) -> range:
    """The result's slices. A stack's scan holds only these; a cone's holds every row."""
    if not scan.geometry.rays_cross_slices:
        return range(len(scan))
    count = scan.geometry.image_shape[0]
    slices = range(count)[wanted]
    if not slices:
        raise LpdError(f"--slices {as_typed} picks none of the {count} slices.")
    return slices


def takes_neighbours(asked: bool | None, scan: Scan, choice: Choice) -> bool:
    """Whether slices are solved together. On a stack, it says what it chose."""
    is_able = choice.method.uses_neighbours
    is_network = isinstance(choice, Trained)
    if asked and not is_able:
        raise LpdError(
            f"--neighbours: {ALIASES.get(choice.name, choice.name)} sees one slice at a time. "
            "Leave the flag out, or use --model tv or a network that was trained with neighbours."
        )
    if is_able and scan.geometry.rays_cross_slices:
        if asked is False:
            raise LpdError(
                "--no-neighbours cannot part a cone's slices, as its rays cross them. Leave it "
                "out, or use --model fbp."
            )
        return True
    if not is_able or len(scan) == 1 or asked is False or (asked is None and not is_network):
        return False
    if asked is None and abs(scan.numbers.step) > 1:
        log.info("The rows do not adjoin, so each is solved alone. --neighbours joins them.")
        return False
    undo = "" if asked else " If the rows are unrelated, pass --no-neighbours."
    is_mm = "detector_spacing" in scan.stated or "row_spacing" in scan.stated
    apart = f", {scan.slice_spacing:.4g} mm apart" if is_mm else ""
    name = choice.name if is_network else choice.name.upper()
    log.info("%s uses neighbouring slices%s, so it works in 3D.%s", name, apart, undo)
    return True


def fbp_solver(scan: Scan, method: FBP) -> Solver:
    direct = solvers.VolumeFbp if scan.geometry.rays_cross_slices else solvers.Fbp
    return direct(scan.geometry, method.cost(), scan.is_cut_off, method.filter, method.value)


def solver_for(
    request: Request, scan: Scan, choice: Choice, neighbours: bool, slices: int
) -> Solver:
    g, fits_any = scan.geometry, choice.fits_any_geometry
    if isinstance(choice, Classical) and type(choice.method) is FBP:
        return fbp_solver(scan, choice.method)
    cost = choice.cost(g)
    options: dict[str, Any] = {
        "build": choice.build,
        "backend": request.operator,
        "keep_detail": request.keep_detail,
        "fits_any_geometry": fits_any,
        "needs_exact_transpose": choice.method.needs_exact_transpose,
    }
    if isinstance(choice, Trained):
        if not fits_any and not fitting.differences(g, choice.model.geometry):
            g = choice.model.geometry
        pixels = slices * math.prod(g.image_shape[-2:])
        options["bfloat16"] = fits_any and pixels >= _BFLOAT16_PIXELS
    if g.rays_cross_slices and not fits_any:
        return solvers.WholeCone(g, cost, scan.is_cut_off, **options)
    options["widening"] = _widening(scan, neighbours) if fits_any else 0.0
    if g.rays_cross_slices:
        return ConeSlabs(g, cost, scan.is_cut_off, **options)
    if neighbours:
        options |= {"count": len(scan), "spacing": scan.slice_spacing}
        options["overlap"] = choice.method.overlap
        return solvers.WithNeighbours(g, cost, scan.is_cut_off, **options)
    return solvers.SliceBySlice(g, cost, scan.is_cut_off, **options)


def with_choice(solver: Solver, choice: Classical) -> Solver:
    """The same solver for a method whose setting has been chosen since."""
    if isinstance(solver, solvers.Fbp):
        return replace(solver, cutoff=choice.method.value)
    assert isinstance(solver, solvers.SliceBySlice)
    return replace(solver, build=choice.build, cost=choice.cost(solver.geometry))


def _widening(scan: Scan, neighbours: bool) -> float:
    """Slabs on different grids would have seams, so one must hold the object at every height."""
    g, numbers = scan.geometry, {scan.busiest}
    if neighbours:
        numbers |= set(np.linspace(0, len(scan) - 1, _WIDTH_ROWS, dtype=int))
    margin, count = 0, len(g.angles)
    at_once = _WIDTH_VIEWS if g.travels else count
    for views in (slice(first, first + at_once) for first in range(0, count, at_once)):
        sinograms = np.stack([scan[number, views] for number in numbers])
        margin = max(margin, needed_margin(sinograms, g.views(views) if g.travels else g))
    wide = widened(g, (*g.image_shape[:-2], *(side + 2 * margin for side in g.image_shape[-2:])))
    return (max(wide.image_shape[-2:]) / max(g.image_shape[-2:]) - 1) / 2


def sample(scan: Scan, neighbours: bool, count: int) -> tuple[Any, Geometry]:
    """A part of the scan to try things on: the busiest slice, or up to `count` rows."""
    if scan.geometry.rays_cross_slices:
        is_whole = count >= len(scan) and not scan.geometry.travels
        return (slice(None), scan.geometry) if is_whole else scan.geometry.middle_rows(count)
    if not neighbours:
        return scan.busiest, scan.geometry
    count = min(count, len(scan))
    first = min(max(scan.busiest - count // 2, 0), len(scan) - count)
    return slice(first, first + count), scan.geometry.stacked(count, scan.slice_spacing)


def tuned(choice: Classical, scan: Scan, neighbours: bool) -> Classical:
    """The method with its setting chosen on this scan, unless the setting was given."""
    if choice.is_tuned:
        return choice
    rows, geometry = sample(scan, neighbours, _WEIGHT_ROWS)
    name = choice.name.upper()
    setting = choice.method.setting
    if math.prod(geometry.image_shape) >= _SLOW_SEARCH_VOXELS:
        log.info(
            "Choosing %s's %s, which can take minutes at this size; --%s skips that.",
            *(name, setting, setting),
        )
    value = choose_setting(choice.method, scan[rows], geometry)
    log.info("%s %s %g, chosen on data left out; --%s sets it.", name, setting, value, setting)
    return choice.at(value)
