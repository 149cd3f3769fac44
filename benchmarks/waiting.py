"""What a user waits for beside the work itself, each as a ratio."""

import statistics
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import seconds, usage
from volumes import write_scan

import lpd
from lpd.common.devices import keep_freed_memory
from lpd.ct.data.synthetic.phantoms import shepp_logan


def _job(source: Path, flags: str = "") -> list[str]:
    files = str(source), str(source.with_name("out.npy"))
    return [sys.executable, "-m", "lpd.reconstruct", *files, "--overwrite", *flags.split()]


def _compare(title: str, command: list[str], baseline: list[str], rounds: int) -> None:
    """They take turns, after a first run that compiles."""
    usage(command)
    pairs = [(usage(command).seconds, usage(baseline).seconds) for _ in range(rounds)]
    first, second = map(statistics.median, zip(*pairs, strict=True))
    print(f"{title}: {first:.1f} s against {second:.1f} s ({first / second:.2f}x)", flush=True)


def _write_slice(path: Path, side: int, views: int) -> None:
    geometry = lpd.ParallelBeam((side, side), 1, views, side, 1)
    clean = lpd.RayTransform(geometry)(shepp_logan((side, side)) / side)
    np.savez(path, sinogram=lpd.GaussianNoise(0.02)(clean), angles=np.degrees(geometry.angles))


def start_up(folder: Path) -> None:
    importing = [sys.executable, "-c", "import torch"]
    _write_slice(folder / "small.npz", 128, 180)
    job = _job(folder / "small.npz", "--model fbp")
    _compare("FBP of a slice of 128^2, to importing torch", job, importing, 5)
    usage([sys.executable, "-m", "lpd.sample", str(folder / "scan")])
    job = _job(folder / "scan", "--model fbp")
    _compare("FBP of the sample's folder, to importing torch", job, importing, 5)


def check(folder: Path) -> None:
    scan = folder / "dense.npz"
    _write_slice(scan, 462, 720)
    _compare("--check on a dense slice of 462^2, to its job", _job(scan, "--check"), _job(scan), 2)


def search(folder: Path) -> None:
    usage([sys.executable, "-m", "lpd.sample", str(folder / "scan")])
    write_scan(folder / "stack.h5", 64, 450, 512)
    for title, source in [("the sample", "scan"), ("64 slices of 512^2", "stack.h5")]:
        job = _job(folder / source, "--model fbp")
        _compare(f"FBP of {title}, to --as-stated", job, [*job, "--as-stated"], 3)


def reading(folder: Path, rows: int = 192) -> None:
    keep_freed_memory()
    write_scan(folder / "stack.h5", rows, 450, 512)
    with lpd.read_scan(folder / "stack.h5") as scan:
        slab = scan[:16]
        read = seconds(lambda: [scan[first : first + 16] for first in range(0, rows, 16)])
        solved = seconds(lambda: lpd.fbp(slab, scan.geometry)) * rows / 16
    print(f"Reading, to FBP: {read:.2f} s against {solved:.2f} s ({read / solved:.2f}x)")


if __name__ == "__main__":
    for part in (start_up, check, search, reading):
        with tempfile.TemporaryDirectory() as name:
            part(Path(name))
