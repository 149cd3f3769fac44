"""Every method, reader and writer with default flags, from the command and from Python.

python defaults.py [methods] [readers] [writers]. It prints seconds, on a small and a large scan.
Python's times are of a process that has imported lpd, and compiled its kernels.
"""

import logging
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import chdir
from pathlib import Path
from typing import Any

import h5py
import mrcfile
import numpy as np
import scipy.io
import tifffile
from common import usage
from PIL import Image

import lpd
from lpd.common.array_type import Array
from lpd.ct.data.synthetic.phantoms import random_ellipses

SLICE_SIZES, STACK_SIZES = [(1, 70, 88), (1, 420, 560)], [(6, 70, 88), (160, 330, 440)]
METHODS = "fbp", "general", "tv", "sirt", "cgls", "pwls", "pnp", "dip"
ENDINGS = ".tif", ".npy", ".h5", ".nii", ".nii.gz", ".mrc", ".zarr", ".dcm/", "/"
OPEN_BEAM = 30000
Job = tuple[str, str, dict[str, Any]]  # the input, the output and the flags


def counts(rows: int, views: int, cells: int) -> Array:
    """`(views, rows, cells)`, over half a turn."""
    rng, g = np.random.default_rng(7), lpd.ParallelBeam((cells, cells), 1, views, cells, 1)
    image = np.pad(random_ellipses(rng, (cells * 3 // 5,) * 2), cells // 5 + 1)[:cells, :cells]
    sinogram = lpd.RayTransform(g)(np.abs(image)).numpy()
    expected = OPEN_BEAM * np.exp(-1.5 * sinogram / sinogram.max())
    return rng.poisson(expected[:, None], (views, rows, cells)).astype("u2")


def _exchange(name: str, data: Array) -> None:
    with h5py.File(name, "w") as file:
        file["exchange/data"] = data


def _folder(ending: str) -> Callable[[str, Array], None]:
    def write(name: str, data: Array) -> None:
        Path(name).mkdir()
        for number, frame in enumerate(data):
            Image.fromarray(frame).save(f"{name}/{number:04}{ending}")

    return write


READERS: dict[str, Callable[[str, Array], object]] = {
    "in.h5": _exchange,
    "in.npy": np.save,
    "in.npz": np.savez,
    "in.mat": lambda name, data: scipy.io.savemat(name, {"data": data}),
    "in.tif": tifffile.imwrite,
    "in.mrc": lambda name, data: mrcfile.write(name, data),
    "tiffs": _folder(".tif"),
    "pngs": _folder(".png"),
}


def jobs(part: str, size: int) -> Iterator[tuple[str, Job]]:
    data = counts(*(SLICE_SIZES if part == "methods" else STACK_SIZES)[size])
    flags = {"angles": len(data), "photons": OPEN_BEAM, "layout": "asd", "input": "counts"}
    for name in READERS if part == "readers" else ["in.h5"]:
        READERS[name](name, data)
    if part == "methods":
        yield from ((name, ("in.h5", "out.tif", flags | {"model": name})) for name in METHODS)
    flags["model"] = "fbp"
    if part == "readers":
        yield from ((name, (name, "out.npy", flags)) for name in READERS)
        if size == 0:
            usage([sys.executable, "-m", "lpd.sample", "nikon"])
            yield "Nikon's folder", ("nikon", "out.npy", {"model": "fbp"})
    if part == "writers":
        yield from ((f"out{end}", ("in.h5", f"out{end}", flags)) for end in ENDINGS)


def both_ways(source: str, output: str, flags: dict[str, Any]) -> list[float]:
    words = [f"--{key}={value}" for key, value in flags.items()]
    command = usage(
        [sys.executable, "-m", "lpd.reconstruct", source, output, "--overwrite", *words]
    )
    started = time.perf_counter()
    lpd.reconstruct_scan(source, output, overwrite=True, **flags)
    return [command.seconds, time.perf_counter() - started]


def main(*parts: str) -> None:
    logging.getLogger("lpd").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    print("| | Small: command | Python | Large: command | Python |\n|---|---|---|---|---|")
    for part in parts or ("methods", "readers", "writers"):
        rows: dict[str, list[float]] = {}
        for size in (0, 1):
            with tempfile.TemporaryDirectory() as folder, chdir(folder):
                for name, job in jobs(part, size):
                    rows.setdefault(name, []).extend(both_ways(*job))
        for name, times in rows.items():
            print(f"| {name} | {' | '.join(f'{each:.1f}' for each in times)} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
