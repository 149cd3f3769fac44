"""How lpd's Numba kernels are compiled and run."""

import functools
import os
from collections.abc import Callable
from types import FunctionType
from typing import Any

import numba

_FIRST_PROCESS = os.getpid()


def kernel(**options: Any) -> Callable[[Any], Any]:
    """`njit` that lets other threads run, and caches its code if there is anywhere to write it."""
    chosen: dict[str, Any] = {"nogil": True, "error_model": "numpy", **options}

    def compiled(function: Any) -> Any:
        if not chosen.get("parallel"):
            return _jitted(function, chosen)
        # OpenMP kills a forked process that uses it, such as a loader's worker.
        twin = FunctionType(function.__code__, function.__globals__)
        twin.__qualname__ += "_serial"  # The cache tells functions apart by name.
        threaded = _jitted(function, chosen)
        serial = _jitted(twin, chosen | {"parallel": False})
        return functools.wraps(function)(
            lambda *arguments: (threaded if os.getpid() == _FIRST_PROCESS else serial)(*arguments)
        )

    return compiled


def _jitted(function: Any, options: dict[str, Any]) -> Any:
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # a read-only install, and no writable home
        return numba.njit(**options)(function)


def kernel_part(function: Any) -> Any:
    """For a kernel's inner loops. It is inlined, and counts no references to its arrays."""
    options: dict[str, Any] = {"error_model": "numpy", "forceinline": True, "_nrt": False}
    return numba.njit(**options)(function)
