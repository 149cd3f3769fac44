"""How long a job will take: foretold from two trials, then corrected from its first slabs."""

import logging
import math
import sys
import time
from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any

import torch
from tqdm.auto import tqdm

from lpd.common.devices import choose_device
from lpd.common.words import duration
from lpd.ct.geometry import ConeBeam, Geometry
from lpd.ct.inference.slabs import Finished
from lpd.ct.inference.solvers import Slab, SliceBySlice, Solver
from lpd.ct.projectors.choice import resolve_backend
from lpd.ct.projectors.gridding_kernels import LANES
from lpd.ct.ray_transform import RayTransform

LONG_SECONDS = 10
# In steps of a ray through a pixel: a long slab, and roughly a method's other work.
_LONG_STEPS, _STEPS_A_VOXEL = 3e10, 1e4
# With next to no views, this takes only that other work.
_SMALL = 16, 128, 128
_SMALL_CONE = ConeBeam(_SMALL, 1.0, 4, _SMALL[:2], 1.0, 1000, 0)
log = logging.getLogger(__name__)


@torch.no_grad()
def foreseen_seconds(solver: Solver, slabs: list[Slab], device: str) -> float:
    """The job's time, from short trials. It is 0 if the first slab will soon tell."""
    if not slabs or not isinstance(solver, SliceBySlice):
        return 0.0
    slab = slabs[len(slabs) // 3]
    g, where = solver.grid(slab), choose_device(device)
    voxels = math.prod(g.image_shape)
    passes = solver.cost.passes
    if voxels * (passes * len(g.angles) + _STEPS_A_VOXEL) < _LONG_STEPS:
        return 0.0
    seconds = passes * _projection_seconds(g, solver.backend, where)
    if solver.cost.sweeps:
        factors = [torch.ones(g.image_shape, device=where)] * solver.cost.sweeps
        seconds += passes * _seconds(lambda: reduce(torch.Tensor.mul_, factors))
    elif solver.fits_any_geometry:
        small = _SMALL_CONE if g.rays_cross_slices else _SMALL_CONE.plane.stacked(_SMALL[0])
        data = RayTransform(small, "native")(torch.rand(_SMALL)).to(where)
        seconds += _seconds(lambda: solver.solved(small, data, False)) * voxels / math.prod(_SMALL)
    return seconds * solver.cost.step_share * sum(map(solver.held, slabs)) / solver.held(slab)


def _projection_seconds(geometry: Geometry, backend: str, device: torch.device) -> float:
    """Of a projection and its transpose, from a part of them whose time is in proportion."""
    part = geometry
    if geometry.rays_cross_slices:
        part = geometry.views(slice(None, None, 8))
    elif geometry.is_stack and resolve_backend(backend, device, geometry) == "fourier":
        part = geometry.plane.stacked(min(geometry.image_shape[0], LANES))
    ray, x = RayTransform(part, backend), torch.ones(part.image_shape, device=device)
    share = math.prod(part.sinogram_shape) / math.prod(geometry.sinogram_shape)
    return _seconds(lambda: ray.adjoint(ray(x))) / share


def _seconds(call: Callable[[], torch.Tensor]) -> float:
    """The first call compiles and plans."""
    call().flatten()[0].item()
    started = time.perf_counter()
    call().flatten()[0].item()  # A GPU returns before it has finished.
    return time.perf_counter() - started


def progress_bar(title: str, slices: int) -> Any:
    """It shows in a notebook, and in a terminal if the wait is long; but not in a log."""
    if "ipykernel" in sys.modules:
        return tqdm(desc=title, total=slices, unit="slice")
    return tqdm(desc=title, total=slices, unit="slice", delay=2, disable=None)


def with_progress(
    results: Iterator[Finished], solver: Solver, slabs: list[Slab], foreseen: float, at_once: int
) -> Iterator[Finished]:
    """Shows a bar, and corrects the `foreseen` seconds. Slabs are solved `at_once` at a time."""
    if foreseen >= LONG_SECONDS and solver.cost.is_open_ended:
        log.info(
            "This will take about %s if it converges in %d iterations; "
            "it may need five times that.",
            duration(foreseen),
            solver.cost.passes,
        )
    elif foreseen >= LONG_SECONDS:
        log.info("This will take about %s.", duration(foreseen))
    efforts = [solver.held(slab) for slab in slabs]
    last = time.monotonic()
    slices = sum(len(slab.slices) for slab in slabs)
    with progress_bar("Reconstructing", slices) as bar:
        for done, result in enumerate(results, 1):
            # The first round may have paid for compiling, so the second can correct it.
            if done in (at_once, 2 * at_once) and 3 * at_once <= len(slabs):
                share = sum(efforts[done - at_once : done]) / sum(efforts)
                seconds = (time.monotonic() - last) / share
                last = time.monotonic()
                is_news = not foreseen / 1.3 < seconds < foreseen * 1.3
                if is_news and max(seconds, foreseen) >= LONG_SECONDS:
                    bar.clear()
                    foreseen = seconds
                    log.info("At this pace, it will take about %s.", duration(foreseen))
            yield result
            bar.update(len(result.images))
