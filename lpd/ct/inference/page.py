"""What the page beside a volume shows besides: FBP, and the record without its paths."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from lpd.ct.inference import room
from lpd.ct.inference.planning import fbp_solver
from lpd.ct.inference.progress import progress_bar
from lpd.ct.inference.slabs import Work, computed_here
from lpd.ct.scans.scan import Scan
from lpd.io.pages.page_copy import PageCopy
from lpd.io.runs.privacy import shareable_command
from lpd.io.volumes.grid import Grid
from lpd.methods.fbp import FBP


def fbp_copy(scan: Scan, slices: range, grid: Grid, rescaling: tuple[float, float]) -> PageCopy:
    """FBP of only those `slices` that the page shows."""
    g = scan.geometry
    copy = PageCopy(grid, is_beside=True)
    wanted = copy.whole.kept[0]
    first, step = wanted.start, wanted.step
    solver = fbp_solver(scan, FBP())
    shown = slices[first::step]
    if step > 1:  # A slab spans the slices in between too. A cone's share their rows.
        thickness = max(1, solver.thickness // step) if g.rays_cross_slices else 1
        solver = replace(solver, thickness=thickness)
    slabs = solver.within(room.free_memory(), shown).plan(shown)
    results = computed_here(scan, Work(solver, rescaling, "cpu"), slabs)
    with progress_bar("FBP for the page", len(shown)) as bar:
        for result in results:
            for number, image in enumerate(result.images, result.first):
                copy.add(wanted[number], image[None])
            bar.update(len(result.images))
    return copy


def for_the_page(record: dict[str, Any]) -> dict[str, Any]:
    return record | {
        "command": shareable_command(record["command"]),
        "model": Path(record["model"]).name,
        "imports": {Path(name).name: digest for name, digest in record["imports"].items()},
    }
