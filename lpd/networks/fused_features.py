"""Calls `fused_features.c`. Each function takes one sample's features, if they `suit` it."""

from collections.abc import Sequence

import torch
from torch import Tensor

from lpd.networks.bfloat16 import call, described, is_available, pointer


def suit(*features: Tensor) -> bool:
    if torch.is_grad_enabled() or not torch.is_autocast_enabled("cpu"):
        return False
    return all(_is_plain(each) for each in features) and is_available()


def _is_plain(x: Tensor) -> bool:
    is_supported = x.is_cpu and x.dtype in (torch.float32, torch.bfloat16)
    return is_supported and x.ndim == 4 and len(x) == 1 and x.is_contiguous()


def mixed(weights: Tensor, slices: list[Tensor]) -> Tensor:
    """`weights` times the joined channels of three slices, whose channels come in fours."""
    total, rounded = torch.empty_like(slices[0]), weights.bfloat16().contiguous()
    sources = [described(_as_one_row(each)) for each in slices]
    call("mix", *sources, pointer(rounded), described(_as_one_row(total)))
    return total


def modulated(parts: Sequence[Tensor], gains: Tensor, shifts: Tensor) -> Tensor:
    """The joined `parts` in bfloat16, with a gain and a shift for each channel."""
    sizes = [part.shape[1] for part in parts]
    y = torch.empty(1, sum(sizes), *parts[0].shape[2:], dtype=torch.bfloat16)
    per_part = (each.split(sizes, 1) for each in (gains.float(), shifts.float(), y))
    for part, gain, shift, out in zip(parts, *per_part, strict=True):
        source, target = described(_as_one_row(part)), described(_as_one_row(out))
        call("modulate", source, pointer(gain), pointer(shift), target)
    return y


def halved(x: Tensor) -> Tensor:
    """The means over 2x2 pixels. The sides are even."""
    y = x.new_empty(*x.shape[:2], x.shape[2] // 2, x.shape[3] // 2)
    call("halve", described(x), described(y))
    return y


def add_doubled(fine: Tensor, coarse: Tensor) -> None:
    call("add_doubled", described(coarse), described(fine))


def _as_one_row(x: Tensor) -> Tensor:
    return x.view(*x.shape[:2], 1, -1)
