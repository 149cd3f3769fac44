"""Picks the part of a scan that --check scores, and the methods to score."""

import math

from lpd.common.devices import choose_device
from lpd.ct.inference import planning
from lpd.ct.inference.check import RIVALS, check
from lpd.ct.inference.choice import Choice, Classical, choose
from lpd.ct.inference.request import Request
from lpd.ct.scans.scan import Scan

_CHECKED_SLICES, _CHECKED_VOXELS = 8, 2**22  # of a stack, and of a cone


def check_scan(request: Request, choice: Choice, scan: Scan, neighbours: bool) -> dict[str, float]:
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
