"""A network on volumes, beside svmbir and 3D TV: python neighbours.py PICTURE.png [MODEL]."""

import sys
import tempfile
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import tifffile
import torch
from general import by_svmbir
from matplotlib.figure import Figure
from measured import CYLINDER, FOLDER, SCANS, Case, left_out, thinned
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

import lpd
from lpd.common.devices import keep_freed_memory

SLICES, SIDE, ENDS = 16, 128, 3
DISC = 0.95  # of the image's width
DOSES = {"noisy": (192, 0.22), "sparse": (32, 0.04)}  # views, and sigma over their number's root


def simulated(name: str, dose: str) -> Case:
    """The middle of a volume, on a grid twice as fine, cut to a disc and projected."""
    volume = tifffile.imread(FOLDER.parent / f"volumes/{name}.tif").astype(np.float32)
    sides = zip(volume.shape, (SLICES, SIDE, SIDE), strict=True)
    middle = volume[tuple(slice((n - wanted) // 2, (n + wanted) // 2) for n, wanted in sides)]
    views, sigma = DOSES[dose]
    geometry = lpd.ParallelBeam((SIDE, SIDE), 1.0, views, SIDE, 1.0).stacked(SLICES)
    fine = torch.tensor(middle / np.percentile(volume, 99.5)).float()
    fine = interpolate(fine[None], scale_factor=2, mode="bicubic")[0]
    x = torch.arange(2 * SIDE) - (SIDE - 0.5)
    fine *= torch.hypot(x, x[:, None]) < DISC * SIDE
    truth, clean = avg_pool2d(fine, 2), lpd.RayTransform(geometry.refined(2))(fine)
    noise = torch.from_numpy(np.random.default_rng(0).standard_normal(clean.shape, np.float32))
    return Case(clean + sigma * views**0.5 * noise, geometry, truth, ends=ENDS, peak=1)


def wire() -> Case:
    file, options, _ = SCANS["steel wire"]
    scan = lpd.read_scan(FOLDER / file, **dict[str, Any](options, slices="60:76"))
    return left_out(scan[:], scan.geometry.stacked(SLICES), 31, scan.is_cut_off)._replace(ends=ENDS)


def cylinder(as_cone: bool) -> Case:
    """Binned by 2. As a stack, 16 rows near the mid-plane are taken for fans."""
    scan = lpd.read_scan(FOLDER / "cylinder", bin=2, **CYLINDER)
    if as_cone:
        rows, geometry = scan.geometry.middle_rows(64)
        return left_out(scan[rows], geometry, 60)._replace(ends=12)
    return left_out(scan[92:108], scan.geometry.plane.stacked(SLICES), 60)._replace(ends=ENDS)


def zingers() -> Case:
    """A slice of the neutron scan, where one ray in 1000 reads up to twice the open beam."""
    case, rng = thinned("neutron", 60), np.random.default_rng(0)
    hit = torch.from_numpy(rng.random(case.sinogram.shape) < 1e-3)
    case.sinogram[hit] = -torch.from_numpy(rng.uniform(1, 2, int(hit.sum()))).log().float()
    return case


CASES: dict[str, Callable[[], Case]] = {
    **{f"{n}, {d}": partial(simulated, n, d) for d in DOSES for n in ("sand", "polymer")},
    "steel wire, 31 views": wire,
    "cylinder, 60 views": partial(cylinder, False),
    "cylinder as a cone": partial(cylinder, True),
    "neutron with zingers": zingers,
}
SHOWN = ("sand, noisy", "polymer, sparse", "cylinder, 60 views")


def best_svmbir(case: Case) -> float:
    """Of six settings. It takes a stack of parallel beams."""
    with tempfile.TemporaryDirectory() as cache:
        return max(
            by_svmbir(case, cache, sharpness, snr) for sharpness in (-1, 1) for snr in (20, 26, 32)
        )


def draw(rows: dict[str, dict[str, Tensor]], picture: str) -> None:
    """The middle slices, in the reference's window."""
    figure = Figure(figsize=(10, 2.6 * len(rows)), layout="constrained")
    for axes, (name, volumes) in zip(figure.subplots(len(rows), 4), rows.items(), strict=True):
        low, high = np.percentile(volumes["reference"], [5, 99.5])
        for axis, (title, volume) in zip(axes, volumes.items(), strict=True):
            axis.imshow(volume[len(volume) // 2], cmap="gray", vmin=low, vmax=high)
            axis.set(title=title if name == SHOWN[0] else "", xticks=[], yticks=[])
        axes[0].set_ylabel(name)
    figure.savefig(picture, dpi=80)


def main(picture: str, model: str = "general") -> None:
    print("volume | best FBP | svmbir | best 3D TV | network | lead on TV")
    rows = {}
    for name, make in CASES.items():
        case = make()
        tv, ours = max(case.tv_sweep(None, positive=True), key=case.psnr), case.network(model)
        mbir = np.nan if case.geometry.is_divergent else best_svmbir(case)
        psnrs = [float(case.psnr(each)) for each in (tv, ours)]
        scores = (case.best_fbp(), mbir, *psnrs, psnrs[1] - psnrs[0])
        print(name, *(f"{score:.2f}" for score in scores), sep=" | ", flush=True)
        if name in SHOWN:
            fbp = lpd.fbp(case.sinogram, case.geometry, truncated=case.is_cut_off)
            rows[name] = {"reference": case.reference, "FBP": fbp, "3D TV": tv, model: ours}
    draw(rows, picture)


if __name__ == "__main__":
    keep_freed_memory()
    main(*sys.argv[1:])
