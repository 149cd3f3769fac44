"""A cone in slabs: what that costs in quality, and a job's memory and time beside those foretold.

python cone_slabs.py                                quality
python cone_slabs.py SIDE HEIGHT VIEWS [FLAG ...]   `lpd reconstruct` on a scan of that size
"""

import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import torch
from common import usage
from scipy.ndimage import gaussian_filter
from torch.nn.functional import avg_pool3d

import lpd
from lpd.core.cost import NETWORK
from lpd.ct.inference.choice import classical_model
from lpd.ct.inference.cone_slabs import ConeSlabs


@torch.no_grad()
def quality() -> None:
    """A foam that leaves the cone at 22 degrees, from 40 views with 1% noise."""
    g = lpd.ConeBeam((128, 48, 48), 1.0, 40, (128, 48), 2.0, 160, 160)
    rng = np.random.default_rng(0)
    fine = g.replace(image_shape=(160, 48, 48)).refined(2)
    field = gaussian_filter(rng.standard_normal(fine.image_shape, "f"), 4)
    radii = np.hypot(*np.mgrid[-47.5:48, -47.5:48])
    foam = torch.from_numpy((field > 0) & (radii < 44)).float()
    truth, views = avg_pool3d(foam[None], 2)[0, 16:-16], lpd.RayTransform(fine)(foam)
    views += 0.01 * views.mean() * torch.from_numpy(rng.standard_normal(views.shape, "f"))
    builds = {
        "general": partial(lpd.load, "general"),
        "TV": partial(classical_model, "tv", weight=2.0, iterations=None),
    }
    for name, build in builds.items():
        for thickness in (0, 64, 24):
            solver = ConeSlabs(g, NETWORK, False, build, thickness=thickness)
            slabs = solver.plan(range(128))
            result = torch.cat([solver.solve(s, views[s.rows.start : s.rows.stop]) for s in slabs])
            decibels = -10 * (result - truth).square().mean().log10()
            coarse = sum(map(solver.is_coarse_outside, slabs))
            print(
                f"{name}, {len(slabs)} slabs, {coarse} coarse outside: {decibels:.2f} dB",
                flush=True,
            )


def job(side: int, height: int, views: int, flags: list[str]) -> None:
    """A noisy rod. The source is 2.5 times the panel's longer side away."""
    distance, rng = 2.5 * max(side, height), np.random.default_rng(0)
    chords = 2 * np.sqrt(np.maximum(0.4**2 - np.linspace(-0.5, 0.5, side) ** 2, 0))
    with tempfile.TemporaryDirectory() as folder:
        scan = Path(folder, "scan.npy")
        for row in np.lib.format.open_memmap(scan, "w+", "f", (height, views, side)):
            row[:] = chords + 0.02 * rng.standard_normal(row.shape)
        described = (
            f"--beam cone --layout sad --angles {views} --axis {(side - 1) / 2} --detector-spacing "
            f"2 --source-distance {distance} --detector-distance {distance}"
        )
        line = [sys.executable, "-m", "lpd.reconstruct", str(scan), str(Path(folder, "out.npy"))]
        seconds, _, memory = usage([*line, *described.split(), *flags])
    print(f"{side}^2 x {height}, {views} views: {seconds:.0f} s, {memory:.2f} GB")


if __name__ == "__main__":
    if len(sys.argv) > 3:
        job(int(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3]), sys.argv[4:])
    else:
        quality()
