"""Users' arrays as batches of tensors, and back."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from lpd.common.errors import LpdError


def is_under_torch_func() -> bool:
    """Within vmap, grad or jvp, tensors have no memory that NumPy or a kernel could read."""
    return torch._C._are_functorch_transforms_active()


def as_tensor(array: Any, what: str = "an array") -> Tensor:
    if isinstance(array, Tensor):
        return array
    is_list = isinstance(array, list | tuple)
    if is_list and array and all(isinstance(part, Tensor) for part in array):
        return torch.stack(list(array))
    try:
        values = np.asarray(array, np.float32 if is_list else None)
        # torch takes neither negative strides nor another byte order.
        return torch.from_numpy(
            np.require(values, values.dtype.newbyteorder("="), ["C", "W"]).view()
        )
    except (TypeError, ValueError) as error:
        raise LpdError(
            f"Cannot read {what} of numbers from this {type(array).__name__}."
        ) from error


def as_batch(array: Any, shape: tuple[int, ...], what: str, is_complex: bool = False) -> Tensor:
    """`(..., *shape)` as `(batch, *shape)`, in single precision unless it is in double."""
    if torch.jit.is_tracing():
        raise LpdError("A trace cannot see into lpd's kernels. Use torch.export.export instead.")
    if isinstance(array, np.ndarray) and min(array.strides, default=0) < 0:
        array = array.copy()  # Even a flipped axis of length one, which NumPy calls contiguous.
    tensor = as_tensor(array, what)
    found = tuple(tensor.shape[-len(shape) :])
    if found != shape:
        hint = " Swap the last two axes." if len(shape) == 2 else " Reorder the last three axes."
        raise LpdError(
            f"The operator needs {what} of shape (..., {', '.join(map(str, shape))}), not "
            f"{tuple(tensor.shape)}.{hint if sorted(found) == sorted(shape) else ''}"
        )
    if is_complex and not tensor.is_complex():
        raise LpdError(f"The operator needs {what} of complex numbers, not {tensor.dtype}.")
    if tensor.is_complex() and not is_complex:
        raise LpdError(f"Got {what} of complex numbers. This operator takes real ones.")
    if tensor.dtype not in (torch.float64, torch.complex128):
        tensor = tensor.to(torch.cfloat) if is_complex else tensor.float()
    return tensor.reshape(-1, *shape)


def unbatch(batch: Tensor, like: Any) -> Tensor:
    """Gives a result `(batch, *shape)` the leading axes that `as_batch` took from its input."""
    given = like.shape if hasattr(like, "shape") else as_tensor(like).shape
    return batch.reshape(*given[: 1 - batch.ndim], *batch.shape[1:])


def require_finite(data: Tensor) -> None:
    if not data.isfinite().all():
        raise LpdError("The data hold NaN or infinity. Fill them in from their neighbours.")
