"""The projectors on a GPU, beside ASTRA if it is there, and both of the paper's training steps.

python gpu.py [small]. `small` shrinks everything, to try the script itself.
"""

import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import torch
from common import ELLIPSES, HUMAN, seconds
from network import lightning_step

import lpd
from lpd.ct.geometry import Geometry
from lpd.ct.projectors.choice import astra_has_cuda

CONE = lpd.ConeBeam((512, 512, 512), 1.0, 512, (512, 512), 2.0, 2000, 2000)
SMALL_CONE = lpd.ConeBeam((8, 8, 8), 1.0, 8, (8, 8), 2.0, 200, 200)


def milliseconds(call: Callable[[], object]) -> float:
    def to_its_end() -> None:
        call()
        torch.cuda.synchronize()

    return 1000 * seconds(to_its_end, budget=1)


def time_projectors(name: str, g: Geometry, batch: int, backends: list[str]) -> None:
    images = torch.rand(batch, *g.image_shape, device="cuda")
    for backend in backends:
        ray = lpd.RayTransform(g, backend)
        calls = partial(ray, images), partial(ray.adjoint, ray(images))
        there, back = map(milliseconds, calls)
        print(f"{name}, {backend}: {there:.2f} ms forward, {back:.2f} ms back")


def time_steps(name: str, keys: list[str], backends: list[str]) -> None:
    ways = [[f"operator={backend}"] for backend in backends]
    for way in [*ways, ["operator=triton", "cuda_graph=true"]]:
        step = lightning_step("trainer.accelerator=cuda", *keys, *way)[0]
        print(f"The paper's step on {name}, {' '.join(way)}: {1000 * step:.1f} ms")


def main(size: str = "") -> None:
    print(torch.cuda.get_device_name(), "with torch", torch.__version__)
    backends = ["triton", "astra"] if astra_has_cuda() else ["triton"]
    factor = 32 if size else 1
    time_projectors("5 ellipse phantoms", ELLIPSES.downscaled(factor), 5, backends)
    time_projectors("A Mayo slice", HUMAN.downscaled(factor), 1, backends)
    time_projectors("A cone", SMALL_CONE if size else CONE, 1, backends)
    keys = ["data.downscale=16", "method.iterations=1", "data.batch_size=1"] if size else []
    time_steps("ellipses", keys, backends)
    with tempfile.TemporaryDirectory() as folder:
        store = Path(folder, "slices.h5")
        with h5py.File(store, "w") as file:  # A step's time does not depend on what they show.
            for patient in range(3):
                slices = np.random.default_rng(patient).integers(-1000, 500, (4, 512, 512), "i2")
                file[f"patients/{patient}/hu"] = slices
        time_steps("Mayo's size", ["data=mayo", f"data.path={store}", *keys], backends)


if __name__ == "__main__":
    main(*sys.argv[1:])
