"""Builds the C kernels for AVX-512 BF16 on first use, and calls them."""

import ctypes
import functools
import hashlib
import os
import shlex
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from lpd.common.atomic import write_bytes
from lpd.common.errors import LpdError

_FLAGS = "-O2 -shared -fPIC -fopenmp -mavx512f -mavx512bw -mavx512vl -mavx512dq -mavx512bf16"


@functools.cache
def _library() -> ctypes.CDLL | None:
    if not torch.cpu.get_capabilities().get("avx512_bf16"):
        return None
    folder = Path(__file__).parent
    sources = [folder / "fused_conv.c", folder / "fused_features.c"]
    command = [*shlex.split(os.environ.get("CC", "cc")), *_FLAGS.split(), *map(str, sources)]
    code = b"".join(path.read_bytes() for path in [*sources, folder / "bfloat16.h"])
    recipe = hashlib.sha256(repr(command).encode() + code).hexdigest()
    kept = folder / "__pycache__" / f"bfloat16-{recipe[:16]}.so"  # as Numba keeps its own
    with suppress(OSError):
        return ctypes.CDLL(str(kept))
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        built = Path(scratch, kept.name)
        try:
            subprocess.run([*command, "-o", str(built)], check=True, capture_output=True)
            library = ctypes.CDLL(str(built))
        except (OSError, subprocess.CalledProcessError):
            return None
        with suppress(LpdError):  # The package may be read-only.
            write_bytes(kept, built.read_bytes())
    return library


def is_available() -> bool:
    return _library() is not None


def call(function: str, *arguments: Any) -> None:
    getattr(_library(), function)(*arguments, torch.get_num_threads())


def pointer(tensor: Tensor | None) -> ctypes.c_void_p:
    return ctypes.c_void_p(None if tensor is None else tensor.data_ptr())


def described(tensor: Tensor) -> Any:
    return (ctypes.c_int64 * 6)(tensor.data_ptr(), tensor.dtype == torch.float32, *tensor.shape)
