"""How lpd's Numba kernels are compiled and run."""

from collections.abc import Callable
from typing import Any

import numba


def kernel(**options: Any) -> Callable[[Any], Any]:
    """`njit` that lets other threads run, and caches its code if there is anywhere to write it."""
    chosen: dict[str, Any] = {"nogil": True, "error_model": "numpy", **options}

    def compiled(function: Any) -> Any:
        try:
            return numba.njit(cache=True, **chosen)(function)
        except RuntimeError:  # a read-only install, and no writable home
            return numba.njit(**chosen)(function)

    return compiled
