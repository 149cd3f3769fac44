"""Forward plus adjoint: the native projector beside ASTRA's CPU one, and deepinv's if installed."""

import importlib.util

import numpy as np
import torch
from common import ELLIPSES, HUMAN, seconds

import lpd
from lpd.physics.geometry import Geometry

JITTERED = HUMAN.angles + np.random.default_rng(0).normal(0, 1e-3, 1000)
CASES = {
    "128^2, 30x182 parallel, batch 5": (ELLIPSES, 5),
    "512^2, 1000x1000 fan": (HUMAN, 1),
    "the same without symmetry": (HUMAN.replace(angles=JITTERED, detector_offset=0.2), 1),
}


def ours(geometry: Geometry, images: torch.Tensor, backend: str) -> float:
    ray = lpd.RayTransform(geometry, backend)
    return seconds(lambda: ray.adjoint(ray(images)), warm_up=backend == "native")


def deepinv_parallel(geometry: Geometry, images: torch.Tensor) -> float:
    from deepinv.physics import Tomography

    physics = Tomography(len(geometry.angles), geometry.image_shape[0], normalize=False)
    return seconds(lambda: physics.A_adjoint(physics.A(images)))


if __name__ == "__main__":
    importlib.import_module("astra")
    for name, (geometry, batch) in CASES.items():
        images = torch.rand(batch, 1, *geometry.image_shape)
        native = ours(geometry, images, "native")
        others = {"ASTRA": ours(geometry, images, "astra")}
        if geometry is ELLIPSES and importlib.util.find_spec("deepinv"):
            others["deepinv"] = deepinv_parallel(geometry, images)
        beside = (
            f"{who} {1e3 * time:.1f} ms ({time / native:.1f}x)" for who, time in others.items()
        )
        print(f"{name}: native {1e3 * native:.1f} ms, {', '.join(beside)}")
