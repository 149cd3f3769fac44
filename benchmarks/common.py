"""The paper's geometries, and timing."""

import statistics
import time
from collections.abc import Callable

import lpd

ELLIPSES = lpd.ParallelBeam((128, 128), 1.0, 30, 182, 0.9946)
HUMAN = lpd.FanBeam((512, 512), 0.5, 1000, 1000, 0.72, 500, 500)


def seconds(call: Callable[[], object], budget: float = 2.0, warm_up: bool = True) -> float:
    """The median of as many calls as fit the budget, and at least one."""
    if warm_up:
        call()
    times: list[float] = []
    while sum(times) < budget:
        started = time.perf_counter()
        call()
        times.append(time.perf_counter() - started)
    return statistics.median(times)
