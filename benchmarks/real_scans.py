"""A network on measured scans, beside FBP and TV: python real_scans.py [MODEL]."""

import sys

import numpy as np
import scipy.io
import torch
from measured import FOLDER, Case, thinned
from skimage.filters import threshold_otsu

import lpd

VIEWS = [
    ("Helsinki ta", 30),
    ("Helsinki tb", 45),
    ("Helsinki tc", 60),
    ("Helsinki td", 90),
    ("tooth", 30),
    ("tooth", 90),
    ("steel wire", 30),
    ("neutron", 60),
    ("dendrites", 90),
]


def few_views(model: str, coarser: int) -> None:
    print("scan, views, pixels | best FBP | default TV | best TV | network | lead | both softened")
    leads = []
    for name, views in VIEWS:
        case = thinned(name, views, coarser)
        tvs, image = case.tv_sweep(), case.network(model)
        tv, ours = case.psnr(tvs), case.psnr(image)
        leads.append([float(ours - tv.max()), case.softened_psnr(image) - case.softened_psnr(tvs)])
        scores = " | ".join(
            f"{s:.2f}" for s in (case.best_fbp(), tv[0], tv.max(), ours, *leads[-1])
        )
        print(f"{name}, {views}, {case.geometry.image_shape[0]} | {scores}", flush=True)
    print("Mean lead: {:.2f} dB; with both softened, {:.2f} dB".format(*np.mean(leads, 0)))


def limited(letter: str, degrees: int) -> Case:
    """The reference is the organisers' segmentation. Each disc starts at another angle."""
    path = FOLDER / f"htc2022_t{letter}_full.mat"
    scan = lpd.read_scan(path, bin=4, size=128, pixel_size=4 * 0.148322)
    first = 150 * "abcd".index(letter)
    kept = slice(first, first + 2 * degrees + 1)
    file = scipy.io.loadmat(FOLDER / f"htc2022_t{letter}_full_recon_fbp_seg.mat")
    solid = torch.from_numpy(next(v for k, v in file.items() if k[0] != "_").astype("f"))
    reference = torch.nn.functional.avg_pool2d(solid[None], 4)[0] >= 0.5
    return Case(scan[0][kept], scan.geometry.replace(angles=scan.geometry.angles[kept]), reference)


def matthews(image: torch.Tensor, case: Case) -> float:
    values = image.clamp(min=0).numpy().ravel()
    return float(np.corrcoef(values > threshold_otsu(values), case.reference.flatten())[0, 1])


def limited_angle(model: str) -> None:
    print("degrees | FBP | best TV | network (mean Matthews correlation)")
    for degrees in (90, 60, 30):
        rows = []
        for case in (limited(letter, degrees) for letter in "abcd"):
            tvs = case.tv([0.01, 0.03, 0.1, 0.3, 1, 3], 500)
            images = [lpd.fbp(case.sinogram, case.geometry), case.network(model), *tvs]
            rows.append([matthews(image, case) for image in images])
        fbp, ours, *tv = np.mean(rows, 0)
        print(f"{degrees} | {fbp:.3f} | {max(tv):.3f} | {ours:.3f}", flush=True)


if __name__ == "__main__":
    network = sys.argv[1] if len(sys.argv) > 1 else "general"
    few_views(network, 1)
    few_views(network, 2)
    limited_angle(network)
