"""What is said of a result: where its voxels lie, and the JSON record of how it was made."""

import logging
from typing import Any

import numpy as np

from lpd import __version__
from lpd.ct.geometry import crosses_slices
from lpd.ct.inference.choice import Choice
from lpd.ct.inference.request import Request
from lpd.ct.scans.scan import Scan
from lpd.io.names import ALIASES, states_orientation
from lpd.io.volumes.grid import Grid

log = logging.getLogger(__name__)


def grid_of(request: Request, scan: Scan, slices: range) -> Grid:
    g = scan.geometry
    x, y = g.pixel_positions()
    if crosses_slices(g):
        z = g.slice_heights()[slices[0]]
        step = slices.step
    else:  # From the detector's middle row.
        row = np.mean(scan.numbers[: scan.row_binning]) - (scan.source.stack.slices - 1) / 2
        z = row * scan.slice_spacing / scan.row_binning / abs(scan.numbers.step)
        step = 1 if scan.numbers.step > 0 else -1
    shape = (len(slices), *g.image_shape[-2:]) if scan.is_stack else g.image_shape[-2:]
    origin = tuple(round(float(each), 9) + 0.0 for each in (x[0], y[0], z))
    unit = "HU" if request.water else "1/mm"
    spacing = scan.slice_spacing * abs(step)
    is_mirrored = scan.source.frames.is_mirrored != request.mirror
    return Grid(shape, g.pixel_size, spacing, None, unit, origin, step < 0, is_mirrored)


def orientation(request: Request, scan: Scan, grid: Grid) -> dict[str, Any]:
    source = scan.source.frames.handedness_source
    if "vectors" in scan.stated and "vectors" not in scan.source.frames.geometry:
        source = "the vectors, taken as right-handed"
    handedness = f"by {source}" if source else "unknown: the input does not tell"
    if request.mirror:
        handedness = "by --mirror"
    elif not source and scan.is_stack and states_orientation(request.output):
        log.info("The input does not tell left from right. If they are swapped, pass --mirror.")
    return {"handedness": handedness, "voxel_to_lps": (grid.to_lps[:3] + 0.0).tolist()}


def job_record(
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
