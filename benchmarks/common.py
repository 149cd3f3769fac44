"""The paper's geometries, and measuring time and memory."""

import os
import statistics
import subprocess
import time
from collections.abc import Callable
from typing import NamedTuple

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


class Usage(NamedTuple):
    seconds: float
    core_seconds: float
    gigabytes: float  # at the peak


def usage(command: list[str]) -> Usage:
    """Runs a command."""
    started = time.perf_counter()
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, used = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{command} failed.")
    elapsed = time.perf_counter() - started
    return Usage(elapsed, used.ru_utime + used.ru_stime, used.ru_maxrss * 1024 / 1e9)
