"""`lpd reconstruct` from file to file: its speed beside the FBP kernel's, and its peak memory."""

import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np
import torch
from common import seconds, usage

import lpd


def write_scan(path: Path, rows: int, views: int, cells: int) -> lpd.ParallelBeam:
    """Raw counts, stored view by view, with uneven angles and an offset axis."""
    rng = np.random.default_rng(0)
    angles = np.linspace(0, np.pi, views, endpoint=False) + rng.normal(0, 3e-4, views)
    g = lpd.ParallelBeam((cells, cells), 1, angles, cells, 1, 7.3)
    u = g.detector_positions() / cells
    with h5py.File(path, "w") as file:
        data = file.create_dataset("exchange/data", (views, rows, cells), "u2")
        noise = rng.standard_normal((rows + views, cells), "f")
        for view, angle in enumerate(angles):
            chords = np.sqrt(np.maximum(0.35**2 - (u - 0.05 * np.cos(angle)) ** 2, 0))
            counts = np.float32(2e4 * np.exp(-3 * chords))
            data[view] = counts + np.sqrt(counts) * rng.permutation(noise[view : view + rows].T).T
        file["exchange/data_white"] = np.full((2, rows, cells), 2e4, "u2")
        file["exchange/data_dark"] = np.zeros((2, rows, cells), "u2")
        file["exchange/theta"] = np.degrees(angles)
    return g


def measure(rows: int, views: int, cells: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        scan, out = Path(folder, "scan.h5"), Path(folder, "out.h5")
        g = write_scan(scan, rows, views, cells)
        line = [sys.executable, "-m", "lpd.reconstruct", str(scan), str(out), "--model", "fbp"]
        whole, _, memory = usage(line)
    slab = torch.rand(16, views, cells)
    kernel = seconds(lambda: lpd.fbp(slab, g)) / 16 * rows
    print(
        f"{rows} slices of {cells}^2 x {views}: {whole:.1f} s, {kernel / whole:.0%} of the "
        f"kernel's speed, {memory:.2f} GB"
    )


if __name__ == "__main__":
    measure(200, 450, 512)
    measure(2000, 450, 512)
    measure(512, 900, 1024)
