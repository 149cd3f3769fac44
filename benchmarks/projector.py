"""Forward plus adjoint: the native projector beside ASTRA's CPU one."""

import numpy as np
import torch
from common import ELLIPSES, HUMAN, seconds

import lpd
from lpd.ct.geometry import Geometry

JITTERED = HUMAN.angles + np.random.default_rng(0).normal(0, 1e-3, 1000)
CASES = {
    "128^2, 30x182 parallel, batch 5": (ELLIPSES, 5),
    "512^2, 1000x1000 fan": (HUMAN, 1),
    "the same without symmetry": (HUMAN.replace(angles=JITTERED, detector_offset=0.2), 1),
}


def round_trip(geometry: Geometry, images: torch.Tensor, backend: str) -> float:
    ray = lpd.RayTransform(geometry, backend)
    return seconds(lambda: ray.adjoint(ray(images)), warm_up=backend == "native")


if __name__ == "__main__":
    for name, (geometry, batch) in CASES.items():
        images = torch.rand(batch, *geometry.image_shape)
        ours, astra = (1e3 * round_trip(geometry, images, b) for b in ("native", "astra"))
        print(f"{name}: native {ours:.1f} ms, ASTRA {astra:.1f} ms ({astra / ours:.1f}x)")
