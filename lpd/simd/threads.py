"""Keeps Numba on as many threads as torch uses."""

import numba
import torch


def follow_torch_threads() -> None:
    wanted = torch.get_num_threads()
    numba.set_num_threads(min(wanted, numba.config.NUMBA_NUM_THREADS))  # type: ignore[attr-defined]
    # Starting Numba's pool resets the OpenMP setting that it shares with torch.
    if torch.get_num_threads() != wanted:
        torch.set_num_threads(wanted)
