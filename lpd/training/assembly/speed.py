"""Mixed precision and compilation, with a fall-back where the machine lacks them."""

import functools
import logging
import os
import shutil

import torch
from torch import nn

from lpd.common.errors import LpdError
from lpd.networks.conv_block import ConvBlock, use_fused_kernel

log = logging.getLogger(__name__)


def usable_precision(precision: str | int, device_type: str) -> str:
    """Lightning's name for the precision that is asked for, or for the nearest that works here."""
    long_names = {"32": "32-true", "16": "16-mixed", "bf16": "bf16-mixed"}
    precision = long_names.get(str(precision), str(precision))
    if precision not in ("32-true", "bf16-mixed", "16-mixed"):
        raise LpdError(
            f"trainer.precision must be 32-true, bf16-mixed or 16-mixed, not {precision!r}: "
            "operators and iterates stay float32."
        )
    if precision == "16-mixed" and device_type == "cpu":
        precision = "bf16-mixed"
    if precision == "bf16-mixed" and not _has_bfloat16(device_type):
        log.warning(
            "This %s has no bfloat16 hardware, or torch cannot use it: training in float32.",
            device_type.upper(),
        )
        return "32-true"
    return precision


def _has_bfloat16(device_type: str) -> bool:
    if device_type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    features = torch.cpu.get_capabilities()
    has_hardware = any(map(features.get, ("avx512_bf16", "amx_bf16", "bf16")))
    # Without oneDNN, torch convolves bfloat16 in a loop that is far slower than float32.
    has_library = torch.backends.mkldnn.is_available() and torch.backends.mkldnn.enabled
    is_possible = device_type == "cpu" and has_hardware and has_library
    return bool(is_possible and torch.ops.mkldnn._is_mkldnn_bf16_supported())


def compile_blocks(network: nn.Module, precision: str, device_type: str) -> None:
    """Only the convolutional blocks are compiled: the projectors are compiled code already."""
    blocks = [module for module in network.modules() if isinstance(module, ConvBlock)]
    if not blocks:
        return
    if device_type == "cpu" and precision == "bf16-mixed" and use_fused_kernel(network):
        return
    is_flat = all(isinstance(block.convs[0], nn.Conv2d) for block in blocks)
    if device_type == "cpu" and precision == "32-true" and is_flat:
        return  # Their own Winograd kernels are faster than what the compiler makes.
    if device_type != "mps" and _compiler_works(device_type):
        # All blocks share one function, whose graphs Dynamo counts: those of a sweep's earlier
        # jobs too. Past its limit it stops compiling.
        torch.compiler.reset()
        torch._dynamo.config.recompile_limit = max(torch._dynamo.config.recompile_limit, 64)
        sizes_vary = any(getattr(part, "fits_any_geometry", False) for part in network.modules())
        for block in blocks:
            block.compile(dynamic=sizes_vary)
    else:
        log.warning("compile=true needs a working C++ compiler: training without it.")


@functools.cache
def _compiler_works(device_type: str) -> bool:
    if "CXX" in os.environ and not shutil.which(os.environ["CXX"]):
        return False  # A cached trial would hide this.
    try:
        torch.compile(torch.sin)(torch.ones(2, device=device_type))
    except Exception as error:  # Whatever went wrong, eager mode still works.
        log.debug("torch.compile failed: %s", error)
        return False
    return True
