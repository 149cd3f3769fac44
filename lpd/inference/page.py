"""The FBP that the page beside a volume compares it with."""

from dataclasses import replace

from tqdm.auto import tqdm

from lpd.inference import room
from lpd.inference.planning import fbp_solver
from lpd.inference.slabs import Work, computed_here
from lpd.io.image_file import Grid
from lpd.io.volume_page import ReducedCopy
from lpd.methods.fbp import FBP
from lpd.scans.scan import Scan


def fbp_copy(scan: Scan, slices: range, grid: Grid, rescaling: tuple[float, float]) -> ReducedCopy:
    """Of those `slices` alone that the page shows."""
    g, copy = scan.geometry, ReducedCopy(grid)
    first, step = copy.wanted.start, copy.wanted.step
    solver, shown = fbp_solver(scan, FBP()), slices[first::step]
    if step > 1:  # A slab spans the slices in between too. A cone's share their rows.
        thickness = max(1, solver.thickness // step) if g.rays_cross_slices else 1
        solver = replace(solver, thickness=thickness)
    slabs = solver.within(room.free_memory(), shown).plan(shown)
    results = computed_here(scan, Work(solver, rescaling, "cpu"), slabs)
    for result in tqdm(results, "FBP for the page", len(slabs), unit="slab", delay=2, disable=None):
        for number, image in enumerate(result.images, result.first):
            copy.add(copy.wanted[number], image[None])
    return copy
