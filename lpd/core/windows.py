"""The windows that soften FBP's ramp."""

from collections.abc import Callable

import numpy as np

from lpd.common.array_type import Array
from lpd.common.errors import LpdError, one_of, positive_number

# Each takes frequency over cutoff, from 0 to 1.
WINDOWS: dict[str, Callable[[Array], Array]] = {
    "ramp": np.ones_like,
    "ram-lak": np.ones_like,
    "shepp-logan": lambda f: np.sinc(f / 2),
    "cosine": lambda f: np.cos(np.pi * f / 2),
    "hamming": lambda f: 0.54 + 0.46 * np.cos(np.pi * f),
    "hann": lambda f: 0.5 + 0.5 * np.cos(np.pi * f),
}


def check_filter(name: str, cutoff: float) -> None:
    one_of("filter", name, WINDOWS)
    if positive_number("cutoff", cutoff) > 1:
        raise LpdError(f"cutoff is a share of the Nyquist frequency: at most 1, not {cutoff}.")
