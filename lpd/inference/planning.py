"""From the flags and the scan to a solver, and the settings that the record states for it."""

import hashlib
import logging
import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lpd.common.errors import LpdError
from lpd.inference import fitting, solvers
from lpd.inference.cone_slabs import ConeSlabs
from lpd.inference.request import Request
from lpd.inference.solvers import Cost, Solver
from lpd.io import model_file
from lpd.io.names import ALIASES, find_model
from lpd.methods.general.pyramid import Level
from lpd.methods.reconstructor import Reconstructor
from lpd.methods.tv import TV
from lpd.methods.tv_weight import choose_weight
from lpd.physics.extent import covering
from lpd.physics.forward_models import Linear
from lpd.physics.geometry import Geometry
from lpd.scans.scan import Scan

FBP_COST = Cost(voxel_bytes=12, ray_bytes=16, passes=0, slab_values=2**26)
TV_COST = Cost(voxel_bytes=100, ray_bytes=38, passes=200, slab_values=2**24, sweeps=100)
NETWORK_COST = Cost(voxel_bytes=140, ray_bytes=60, passes=10, slab_values=2**22)
TILED_COST = Cost(voxel_bytes=60, ray_bytes=34, passes=12, slab_values=2**22, tile_bytes=480)
# For fewer pixels, building the bfloat16 kernel takes longer than it saves.
_BFLOAT16_PIXELS = 2**21
_WEIGHT_ROWS = _WIDTH_ROWS = 12
_SLOW_SEARCH_VOXELS = 2**19
log = logging.getLogger(__name__)


def wanted_slices(scan: Scan, wanted: slice, as_typed: str) -> range:
    """Those of the result. A stack's scan holds no others; a cone's holds every row."""
    if not scan.geometry.rays_cross_slices:
        return range(len(scan))
    if not (slices := range(count := scan.geometry.image_shape[0])[wanted]):
        raise LpdError(f"--slices {as_typed} picks none of the {count} slices.")
    return slices


def takes_neighbours(request: Request, scan: Scan, model: Reconstructor | None) -> bool:
    """Whether slices are solved together. On a stack, it says what it chose."""
    asked, name = request.neighbours, request.model
    is_able = model.method.uses_neighbours if model else name == "tv"
    if asked and not is_able:
        raise LpdError(
            f"--neighbours: {ALIASES.get(name, name)} sees one slice at a time. Leave the flag "
            "out, or use --model tv or a network that was trained with neighbours."
        )
    if is_able and scan.geometry.rays_cross_slices:
        if asked is False:
            raise LpdError(
                "--no-neighbours cannot part a cone's slices, as its rays cross them. Leave it "
                "out, or use --model fbp."
            )
        return True
    if not is_able or len(scan) == 1 or asked is False or (asked is None and not model):
        return False
    if asked is None and abs(scan.numbers.step) > 1:
        log.info("The rows do not adjoin, so each is solved alone. --neighbours joins them.")
        return False
    undo = "" if asked else " If the rows are unrelated, pass --no-neighbours."
    is_mm = "detector_spacing" in scan.stated or "row_spacing" in scan.stated
    apart = f", {scan.slice_spacing:.4g} mm apart" if is_mm else ""
    log.info(
        "%s uses neighbouring slices%s, so it works in 3D.%s", name if model else "TV", apart, undo
    )
    return True


def solver_for(
    request: Request, scan: Scan, model: Reconstructor | None, neighbours: bool, slices: int
) -> Solver:
    g = scan.geometry
    if request.model == "fbp":
        direct = solvers.Fdk if g.rays_cross_slices else solvers.Fbp
        return direct(g, FBP_COST, scan.is_cut_off, **settings_of(request))
    own: dict[str, Any] = {"backend": request.operator, "keep_detail": request.keep_detail}
    own["fits_any_geometry"] = fits_any = model is None or model.method.fits_any_geometry
    if model:
        overlap = model.method.overlap
        cost = _tiled_cost(g) if overlap else NETWORK_COST
        g = g if fits_any or fitting.differences(g, model.geometry) else model.geometry
        own["bfloat16"] = fits_any and slices * math.prod(g.image_shape[-2:]) >= _BFLOAT16_PIXELS
        own["build"] = partial(model_file.load, find_model(request.model).absolute())
    else:
        settings = settings_of(request)
        count, overlap = request.iterations, TV.overlap
        cost = TV_COST._replace(passes=count or TV_COST.passes, is_open_ended=not count)
        own["build"] = partial(tv_model, **settings)
    if g.rays_cross_slices and not fits_any:
        return solvers.WholeCone(g, cost, scan.is_cut_off, **own)
    own["widening"] = _widening(scan, neighbours) if fits_any else 0.0
    if g.rays_cross_slices:
        return ConeSlabs(g, cost, scan.is_cut_off, **own)
    if neighbours:
        own |= {"count": len(scan), "spacing": scan.slice_spacing, "overlap": overlap}
        return solvers.WithNeighbours(g, cost, scan.is_cut_off, **own)
    return solvers.SliceBySlice(g, cost, scan.is_cut_off, **own)


def _tiled_cost(geometry: Geometry) -> Cost:
    finest = Level(geometry, "native")
    is_hurried = finest.is_large and finest.is_dense
    return TILED_COST._replace(step_share=0.6 if is_hurried else 1)


def _widening(scan: Scan, neighbours: bool) -> float:
    """Slabs on different grids would have seams, so one must hold the object at every height."""
    g, numbers = scan.geometry, {scan.busiest}
    if neighbours:
        numbers |= set(np.linspace(0, len(scan) - 1, _WIDTH_ROWS, dtype=int))
    wide = covering(np.stack([scan[number] for number in numbers]), g.plane)
    return (max(wide.image_shape) / max(g.plane.image_shape) - 1) / 2


def settings_of(request: Request) -> dict[str, Any]:
    if request.model == "fbp":
        return {"filter": request.filter or "hann", "cutoff": request.cutoff or 1.0}
    if request.model == "tv":
        return {"weight": request.weight, "iterations": request.iterations}
    return {"sha256": digest(find_model(request.model))}


def digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def tv_model(geometry: Geometry, backend: str, **settings: Any) -> Reconstructor:
    return Reconstructor(TV(**settings), Linear(geometry, backend))


def sample(scan: Scan, neighbours: bool, count: int) -> tuple[slice | int, Geometry]:
    """A part of the scan to try things on: the busiest slice, or up to `count` rows."""
    if scan.geometry.rays_cross_slices:
        is_whole = count >= len(scan)
        return (slice(None), scan.geometry) if is_whole else scan.geometry.middle_rows(count)
    if not neighbours:
        return scan.busiest, scan.geometry
    count = min(count, len(scan))
    first = min(max(scan.busiest - count // 2, 0), len(scan) - count)
    return slice(first, first + count), scan.geometry.stacked(count, scan.slice_spacing)


def tv_weight(scan: Scan, neighbours: bool) -> float:
    rows, geometry = sample(scan, neighbours, _WEIGHT_ROWS)
    if math.prod(geometry.image_shape) >= _SLOW_SEARCH_VOXELS:
        log.info("Choosing TV's weight, which can take minutes at this size; --weight skips that.")
    weight = choose_weight(scan[rows], geometry)
    log.info("TV weight %g, chosen on views left out; a larger --weight is smoother.", weight)
    return weight
