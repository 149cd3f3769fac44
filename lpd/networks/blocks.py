"""Makes the networks of an unrolled method's steps: the paper's, a U-Net, or the user's own."""

import functools
import sys
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from lpd.common.errors import LpdError, first_line
from lpd.networks.conv_block import ConvBlock
from lpd.networks.unet import UNetBlock

_met: dict[str, type] = {}  # Classes that were passed in, which may have no name in a module.


class Steps(nn.ModuleList):
    """A block for each step, or one that they share."""

    def of(self, step: int) -> Any:
        return self[step % len(self)]


class Blocks:
    """`method` has the arguments `block`, `width` and `dimensions`, and perhaps `shared`."""

    def __init__(self, method: Any) -> None:
        self.arguments = arguments = method.arguments
        self.count = 1 if arguments.get("shared") else method.iterations
        arguments["block"] = self.block = _described(arguments.get("block"))

    def one(self, inputs: int, outputs: int, **paper: Any) -> Any:
        """`paper` holds further arguments of the paper's block."""
        dimensions = self.arguments.get("dimensions", 2)
        if self.block is None:
            return ConvBlock(inputs, outputs, self.arguments.get("width", 32), dimensions, **paper)
        options = {} if self.block == "unet" else dict(self.block)
        kind = _imported_class(options.pop("_target_")) if options else UNetBlock
        return Joined(kind(inputs, outputs, dimensions, **options), outputs)

    def steps(self, inputs: int, outputs: int, **paper: Any) -> Steps:
        return Steps(self.one(inputs, outputs, **paper) for _ in range(self.count))


class Joined(nn.Module):
    """Hands a network its inputs as one tensor, and checks what comes back."""

    def __init__(self, network: nn.Module, outputs: int) -> None:
        super().__init__()
        self.network, self.outputs = network, outputs

    def forward(self, *parts: Tensor) -> Tensor:
        x = torch.cat(parts, dim=1)
        wanted = len(x), self.outputs, *x.shape[2:]
        try:
            y: Tensor = self.network(x)
            found = f"gives {tuple(y.shape)}" if y.shape != wanted else ""
        except RuntimeError as error:
            if "memory" in str(error):
                raise
            found = f"fails ({first_line(error)})"
        if found:
            raise LpdError(
                f"The block {type(self.network).__name__} must map {tuple(x.shape)} to {wanted}, "
                f"but {found}. Build it from its arguments (inputs, outputs, dimensions)."
            )
        return y.to(x.dtype)


def _described(block: Any) -> Any:
    """As plain values, for the model file."""
    if block is None or block == "unet":
        return block
    if isinstance(block, Mapping) and isinstance(block.get("_target_"), str):
        return dict(block)
    options: dict[str, Any] = {}
    if isinstance(block, functools.partial) and not block.args:
        block, options = block.func, block.keywords
    if not (isinstance(block, type) and issubclass(block, nn.Module)):
        raise LpdError(
            "block must be unet, or a torch module's class that takes (inputs, outputs, "
            f"dimensions), as in method.block._target_=module.Class; not {block!r}."
        )
    name = f"{block.__module__}.{block.__qualname__}"
    _met[name] = block
    return {"_target_": name, **options}


def _imported_class(name: str) -> Any:
    """A model file may name a class, but never imports one."""
    module, _, attribute = name.rpartition(".")
    kind = _met.get(name) or vars(sys.modules.get(module, sys)).get(attribute)
    if not (isinstance(kind, type) and issubclass(kind, nn.Module)):
        raise LpdError(
            f"block {name} is no torch module that has been imported. Import {module} first: "
            "lpd reconstruct takes --import MODULE_OR_FILE."
        )
    return kind
