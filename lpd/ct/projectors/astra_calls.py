"""Calling ASTRA safely: on the right GPU, after torch's work, and with its failures raised."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

import torch
from torch import Tensor

from lpd.common.errors import LpdError


class AstraFailure(LpdError, torch.OutOfMemoryError):
    """ASTRA keeps only its last message, which seldom names the cause. That is mostly memory."""


@contextmanager
def handed_to_astra(device: torch.device) -> Iterator[None]:
    """ASTRA's streams wait for torch's default one, and ASTRA waits for them before it returns.

    So only the work of another stream has to be waited for.
    """
    if device.type != "cuda":
        yield
        return
    import astra

    with torch.cuda.device(device):
        astra.set_gpu_index(device.index)
        if torch.cuda.is_initialized():
            stream = torch.cuda.current_stream()
            if stream != torch.cuda.default_stream():
                stream.synchronize()
        yield


def call_astra(apply: Callable[..., Any], source: Tensor, result: Tensor) -> None:
    """Calls `apply(source, out=result)`. If that fails, it frees torch's reserve and retries."""
    failure = _failure_of(apply, source, result)
    if failure and result.is_cuda:
        torch.cuda.empty_cache()
        failure = _failure_of(apply, source, result.zero_())
    if failure:
        raise AstraFailure(
            f"ASTRA failed: {failure.strip().rstrip('.')}. It allocates GPU memory of its own on "
            "each call, so leave it some: use recompute=true, a smaller batch, or operator=native."
        )


def _failure_of(apply: Callable[..., Any], source: Tensor, result: Tensor) -> str:
    """ASTRA's message if the call fails. In 2D it only logs that, and returns as usual."""
    from astra.log import AstraError
    from astra.log_c import log_getLastErrMsg

    _raise_failures_in_3d()
    log_getLastErrMsg()  # Reading clears what an earlier call left.
    try:
        apply(source, out=result)
    except AstraError as error:
        return str(error)
    return str(log_getLastErrMsg())


@functools.cache
def _raise_failures_in_3d() -> None:
    """There ASTRA 2.5 builds an error, which clears the log, and forgets to raise it."""
    from astra import experimental
    from astra.log import AstraError

    def raise_error(*arguments: Any, **options: Any) -> NoReturn:
        raise AstraError(*arguments, **options)

    experimental.AstraError = raise_error
