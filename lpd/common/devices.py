"""The machine: whether it has a GPU that works, and how its memory is reused."""

import ctypes
import functools
import logging
import platform
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from lpd.common.errors import LpdError, first_line

_FULL = "its memory is full"
log = logging.getLogger(__name__)


def cuda_problem(index: int | None = None) -> str | None:
    """torch also reports a GPU that it has no kernels for, so one operation is tried."""
    if not torch.cuda.is_available():
        return "torch finds none"
    try:
        if index is not None:
            torch.cuda.set_device(index)  # Later questions to torch and ASTRA then open no other.
        torch.ones(2, device="cuda").mul(2).sum().item()
    except (RuntimeError, AssertionError) as error:
        if "out of memory" in str(error):
            return _FULL
        return f"this build of torch cannot use the one it finds ({first_line(error)})"
    return None


def choose_device(
    name: str, setting: str = "--device cuda", index: int | None = None
) -> torch.device:
    """The device for `name`, which is auto, cpu or cuda. `index` is the GPU that will be used."""
    if name == "cpu":
        return torch.device("cpu")
    problem = cuda_problem(index)
    if problem is None:
        return torch.device("cuda")
    if problem == _FULL:
        raise LpdError(
            f"GPU {index or 0} has no free memory. Choose another with CUDA_VISIBLE_DEVICES or "
            "trainer.devices=[N], or ask for the CPU."
        )
    if name != "auto":
        raise LpdError(f"{setting} needs a GPU, and {problem}. Use cpu or auto.")
    if torch.cuda.is_available():
        _warn_once(f"Using the CPU instead of a GPU: {problem}.")
    return torch.device("cpu")


@contextmanager
def true_float32() -> Iterator[None]:
    """By default cuDNN convolves in TF32, which keeps ten bits of each number."""
    before, torch.backends.cudnn.allow_tf32 = torch.backends.cudnn.allow_tf32, False
    try:
        yield
    finally:
        torch.backends.cudnn.allow_tf32 = before


def free_gpu_memory(device: torch.device) -> int:
    """The free bytes, counting those that torch has cached but does not use."""
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + cached


@functools.cache
def _warn_once(message: str) -> None:
    log.warning(message)


def keep_freed_memory() -> None:
    """Stops glibc from returning each step's or slab's arrays to the system, page by page."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold = -1, -3
        libc = ctypes.CDLL(None)
        libc.mallopt(trim_threshold, 2**30)
        libc.mallopt(mmap_threshold, 2**25)


def return_freed_memory() -> None:
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
