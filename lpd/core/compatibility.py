"""Fits a method's arguments to an operator, and refuses a pair that cannot work."""

import inspect
from typing import Any

import torch
from torch import Tensor

from lpd.common.errors import LpdError
from lpd.core.forward_model import ForwardModel
from lpd.core.method import Method
from lpd.core.real_channels import network_spaces


def _sizes(op: ForwardModel) -> dict[str, int]:
    images, data = network_spaces(op)
    is_stack = op.geometry is not None and op.geometry.is_stack
    return {
        "dimensions": 2 if is_stack else len(images.shape),
        "image_channels": images.channels,
        "data_channels": data.channels,
    }


def fitted_arguments(kind: Any, arguments: dict[str, Any], op: ForwardModel) -> dict[str, Any]:
    """The constructor's arguments, with any of the operator's sizes and defaults that it takes."""
    taken = inspect.signature(kind.__init__).parameters
    sizes = {
        name: size for name, size in (_sizes(op) | op.network_defaults).items() if name in taken
    }
    if sizes.get("dimensions") == 2 and taken["dimensions"].default is not inspect.Parameter.empty:
        del sizes["dimensions"]  # A class may mean something else by that word.
    return sizes | arguments


def require_fit(method: Method, op: ForwardModel) -> None:
    """Refuses an operator that the method cannot take, or was not built for."""
    name, op_name = getattr(method, "name", type(method).__name__), type(op).__name__
    is_plain = op.geometry is not None and not op.per_sample
    is_plain &= op.domain.real_channels == op.range.real_channels == 1
    if method.takes == "ct" and op.modality != "ct":
        raise LpdError(f"method={name} is for CT alone, not {op_name}. Use primal_dual or tv.")
    if method.takes == "counts" and (op.modality == "ct" or op.range.complex):
        raise LpdError(f"method={name} is for emitted counts, as with data=pet; not {op_name}.")
    if method.takes == "plain" and not is_plain:
        raise LpdError(
            f"method={name} needs a geometry, one real channel and no tensors for each sample, "
            f"unlike {op_name}. Use primal_dual, tv or cgls."
        )
    if not type(method).__module__.startswith("lpd."):
        return
    for key, needed in _sizes(op).items():
        built_for = method.arguments.get(key, needed)
        if built_for != needed and key == "dimensions":
            raise LpdError(
                f"This {name} has {built_for}D convolutions, but the geometry needs {needed}D "
                "ones. Train a model for that geometry, or use general, which fits any."
            )
        if built_for != needed:
            raise LpdError(f"This {name} has {key}={built_for}, but {op_name} needs {needed}.")


def require_linear(name: str, op: ForwardModel, g: Tensor) -> None:
    """Of an operator on real channels. A user's own does not say, so it is tried."""
    if op.modality:
        return
    blank = op.blank_image(g)
    f = torch.rand(blank.shape, generator=torch.Generator().manual_seed(0)).to(blank)
    once = op(f)
    if not (op(-2 * f) + 2 * once).norm() <= 1e-3 * once.norm():
        raise LpdError(f"method={name} needs a linear operator. Use primal_dual or tv.")
