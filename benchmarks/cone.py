"""Cone beam: speed and agreement beside RTK, and quality from few noisy views."""

import sys
from pathlib import Path

import numpy as np
import torch
from common import seconds
from measured import Case

import lpd

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from helpers import ellipsoids


def speed() -> None:
    from rtk_oracle import Rtk

    g = lpd.ConeBeam((192,) * 3, 1.0, 180, (256, 256), 1.6, 500, 500)
    (volume, views), ray, rtk = ellipsoids(g), lpd.RayTransform(g), Rtk(g, torch.get_num_threads())
    jobs = {
        "FDK": (lambda: lpd.fbp(views, g, "ramp"), lambda: rtk.fdk(views)),
        "Projection": (lambda: ray(volume), lambda: rtk.project(volume)),
    }
    for name, (ours, theirs) in jobs.items():
        times = seconds(ours), seconds(theirs, warm_up=False)
        print(f"{name}: {times[0]:.2f} s, RTK {times[1]:.1f} s ({times[1] / times[0]:.1f}x)")


def few_views() -> Case:
    """Random ellipsoids in a body: exact integrals, with 3% noise."""
    g, rng = lpd.ConeBeam((64,) * 3, 1.0, 30, (80, 80), 2.0, 160, 160), np.random.default_rng(1)
    inner = [
        (rng.uniform(-0.4, 0.6), rng.uniform(-0.4, 0.4, 3), rng.uniform(0.06, 0.3, 3))
        for _ in range(12)
    ]
    volume, views = ellipsoids(g, [(1.0, (0, 0, 0), (0.8, 0.9, 0.85)), *inner])
    noise = torch.from_numpy(rng.standard_normal(views.shape, "f"))
    return Case(views + 0.03 * views.mean() * noise, g, volume)


def quality(model: str) -> None:
    case = few_views()
    print(f"Best FDK: {case.best_fbp():.2f} dB")
    tv = case.psnr(case.tv_sweep(None, positive=True))
    print(f"TV: {tv[0]:.2f} dB by default, {tv.max():.2f} dB at best")
    print(f"{model}: {case.psnr(case.network(model)):.2f} dB")


if __name__ == "__main__":
    speed()
    quality(sys.argv[1] if len(sys.argv) > 1 else "general")
