"""Time and peak memory against size and iterations, each case in a process of its own."""

import multiprocessing
import resource
import sys
from collections.abc import Callable
from typing import Any

import torch
from common import HUMAN, seconds

import lpd
from lpd.common.devices import keep_freed_memory
from lpd.ct.forward_models import Linear
from lpd.ct.geometry import Geometry
from lpd.methods.primal_dual import PrimalDual
from lpd.training.assembly import speed


def resized(side: int) -> Geometry:
    rays = 8 * round(125 * side / 512)
    return lpd.FanBeam((side, side), 256 / side, rays, rays, 720 / rays, 500, 500)


def operator(side: int) -> float:
    ray, image = lpd.RayTransform(resized(side)), torch.rand(side, side)
    return seconds(lambda: ray.adjoint(ray(image)), budget=1)


def training_step(downscale: int, iterations: int, precision: str, recompute: bool) -> float:
    op, network = Linear(HUMAN.downscaled(downscale)), PrimalDual(iterations)
    network.recompute = recompute
    keep_freed_memory()
    if precision == "bf16-mixed":
        speed.compile_blocks(network, precision, "cpu")
    g = op(torch.rand(1, 1, *op.geometry.image_shape))

    def step() -> None:
        with torch.autocast("cpu", enabled=precision == "bf16-mixed"):
            loss = network(op, g).square().mean()
        loss.backward()

    return seconds(step, budget=1, warm_up=False)


def measure(case: Callable[..., float], *arguments: Any) -> None:
    time = case(*arguments)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
    print(f"{case.__name__}{arguments}: {time:.3f} s, {peak / 1e9:.2f} GB")


CASES: list[tuple[Any, ...]] = [
    *((operator, side) for side in (256, 512, 1024, 1620)),
    *((training_step, 2, n, "bf16-mixed", again) for n in (5, 10, 20) for again in (False, True)),
    *(
        (training_step, 1, 10, p, again)
        for p in ("bf16-mixed", "32-true")
        for again in (False, True)
    ),
]

if __name__ == "__main__":
    print("operator(side), training_step(downscale, iterations, precision, recompute)", flush=True)
    for case in CASES:
        process = multiprocessing.get_context("spawn").Process(target=measure, args=case)
        process.start()
        process.join()
