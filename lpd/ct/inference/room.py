"""Refuses at the start a job that memory or the disk cannot hold, and says what would fit."""

import math
import shutil
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import psutil

from lpd.common.errors import LpdError
from lpd.ct.geometry import Geometry
from lpd.ct.inference.solvers import Solver
from lpd.ct.scans.options import ScanOptions

# A container's or a batch job's limit, what it uses, and the part of that which is only cache.
_CGROUPS = {
    "": ("memory.max", "memory.current", "inactive_file active_file"),
    "memory": (
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        "total_inactive_file total_active_file",
    ),
}
_CGROUP_ROOT, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def free_memory() -> float:
    """The bytes that this process may still take."""
    limits = [float(psutil.virtual_memory().available)]
    process = psutil.Process()
    most = process.rlimit(psutil.RLIMIT_AS)[0] if hasattr(psutil, "RLIMIT_AS") else 0
    if most > 0:
        limits.append(most - process.memory_info().vms)
    for line in _OWN_CGROUPS.read_text().splitlines() if _OWN_CGROUPS.exists() else []:
        _, controller, name = line.split(":", 2)
        for group in (Path(name), *Path(name).parents) if controller in _CGROUPS else ():
            folder = _CGROUP_ROOT / controller / group.relative_to("/")
            limit, used, cache = _CGROUPS[controller]
            with suppress(OSError, ValueError, KeyError):  # It has no limit.
                stats = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                left = int((folder / limit).read_text()) - int((folder / used).read_text())
                limits.append(left + sum(int(stats[key]) for key in cache.split()))
    return max(min(limits), 0)


def usual_share(geometry: Geometry) -> float:
    """The bytes that a slab takes unasked. A cone's wider slabs must also be thicker."""
    by_width = 1.6e9 * max(1, math.prod(geometry.image_shape[-2:]) / 128**2)
    return min(by_width, 10e9) if geometry.rays_cross_slices else math.inf


def fitted(
    solver: Solver, slices: range, room: float, share: float, flags: ScanOptions, where: str
) -> Solver:
    """The solver with slabs that fit the `room` bytes that `where` has, and the usual `share`."""

    def needed(geometry: Geometry, part: range) -> float:
        return replace(solver, geometry=geometry, thickness=1).peak(part)

    def fits(g: Geometry) -> bool:
        return needed(g, range(g.image_shape[0]) if g.rays_cross_slices else slices) <= room

    least = needed(solver.geometry, slices)
    if least > room:
        advice = _binning(solver.geometry, flags, fits)
        raise LpdError(
            f"This needs about {size(least)} of memory, even in the thinnest slabs, and {where} "
            f"has {size(room)}. " + (f"{advice} would fit." if advice else "Free some memory.")
        )
    return solver.within(min(room, max(share, 1.2 * least)), slices)


def require_disk(
    folder: Path, geometry: Geometry, numbers: range, flags: ScanOptions, held: int, voxel: float
) -> None:
    """Refuses if these slices do not fit, at `voxel` bytes each. `held` are written already."""
    free = shutil.disk_usage(folder).free + held
    each = math.prod(geometry.image_shape[-2:]) * voxel
    if each * len(numbers) <= free:
        return

    def fits(g: Geometry) -> bool:
        share = math.prod(g.image_shape) / math.prod(geometry.image_shape)
        return share * each * len(numbers) <= free

    advice = [_binning(geometry, flags, fits)]
    count = int(free / each)
    if count:
        part = numbers[(len(numbers) - count) // 2 :][:count]
        step = f":{part.step}" if part.step != 1 else ""
        advice.append(f"--slices {part.start}:{part.stop if part.stop >= 0 else ''}{step}")
    other = " or ".join(filter(None, advice))
    raise LpdError(
        f"The result needs {size(each * len(numbers))}, and {folder} has {size(free)} free. Free "
        "some space or write elsewhere" + (f"; or {other} would fit." if other else ".")
    )


def _binning(g: Geometry, flags: ScanOptions, fits: Callable[[Geometry], bool]) -> str | None:
    """The flags for the least binning, in powers of two, that fits."""
    factor = 1
    while min(g.image_shape[-2:]) >= 16:
        try:
            g = g.coarser().binned(0.75)
            factor = 2 * factor
            is_enough = fits(g)
        except LpdError:  # Rounding up has brought a corner to the source.
            break
        if is_enough:
            grid = f" --size {g.image_shape[-1]}" if flags.size is not None else ""
            if flags.pixel_size is not None:
                grid += f" --pixel-size {g.pixel_size:g}"
            return f"--bin {factor * (flags.bin or 1)}{grid}"
    return None


def size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.3g} MB"
