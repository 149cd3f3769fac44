"""Gives back the faint detail that the data prove, and that the network took away.

A network that is trained for the least error shrinks whatever it is unsure of. Here a feature that
stands out of the noise gets the contrast that the data give it.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, max_pool2d, pad

_OCTAVES = 4
_PIXELS_AT_ONCE = 2**18
# In deviations of the noise, from where a gate begins to open to where it is open.
_PROVEN = 4.0, 5.0  # by what was taken away alone
_SEEN = 2.5, 3.3  # by that and what the network kept
_SEEN_FINEST = 3.6, 4.4  # The finest octave has the most places for chance to strike.
_TEXTURE = 0.8, 1.1  # of the surroundings, among which a bump is no feature of its own
# In shares of the object's top value. Where the noise is that small, all is given back.
_HARMLESS = 5e-4, 1.5e-3
_EDGE = 2.0  # One strong edge nearby counts for no more than this in the texture.
# Noise and texture are means over three blocks a side, of this many of an octave's pixels.
_NOISE_BLOCK, _TEXTURE_BLOCK = 8, 4
_WIDENING = 1.5  # makes up for what a gate loses when it is blurred
_RIPPLE = 2e-3  # of the object's top value


@torch.no_grad()
def given_back(image: Tensor, taken: Tensor) -> Tensor:
    """`taken` is the FBP of what `image` leaves unexplained. Both are `(batch, 1, *shape)`."""
    shape = image.shape
    f, u = (each.reshape(len(image), -1, *shape[-2:]) for each in (image, taken))
    given = _given_back(f, u, _OCTAVES, is_across_slices=False)
    if f.shape[1] > 2:
        given = _larger(given, _given_back(f, u, _OCTAVES - 1, is_across_slices=True))
    return (given - _ripple(f)).reshape(shape)


def _ripple(f: Tensor) -> Tensor:
    """The faint checkerboard that the U-Net's upsampling leaves, which shows in clean scans."""
    smooth = f
    for axis in (2, 3):
        rough = smooth - _blurred(smooth, axis)
        smooth = smooth - rough + _blurred(rough, axis)
    return (f - smooth).clamp(-_RIPPLE, _RIPPLE)


def _given_back(
    f: Tensor, u: Tensor, octaves: int, is_across_slices: bool, is_finest: bool = True
) -> Tensor:
    """Of `(batch, slices, rows, columns)`, at this octave and the coarser ones."""
    if is_across_slices:
        f, u = _blurred(f, 1), _blurred(u, 1)
    # A few slices at a time, since a gate takes a dozen arrays of their size.
    at_once = max(1, _PIXELS_AT_ONCE // f[:, 0].numel()) if f.is_cpu else f.shape[1]
    parts = [
        _octave(*part, is_finest)
        for part in zip(f.split(at_once, 1), u.split(at_once, 1), strict=True)
    ]
    del f, u  # Across slices, these are copies of the whole slab.
    half_f, half_u = (
        torch.cat(each, 1) for each in zip(*(part.halves for part in parts), strict=True)
    )
    if octaves > 1 and min(half_f.shape[-2:]) >= 2 * _NOISE_BLOCK:
        coarser = _given_back(half_f, half_u, octaves - 1, is_across_slices, is_finest=False)
        for part, more in zip(parts, coarser.split(at_once, 1), strict=True):
            part.given.add_((1 - part.gate) * _doubled(more, part.gate))
    return torch.cat([part.given for part in parts], 1)


class _Octave(NamedTuple):
    gate: Tensor
    given: Tensor
    halves: tuple[Tensor, Tensor]  # the next octave's image, and what was taken from it


def _octave(f: Tensor, u: Tensor, is_finest: bool) -> _Octave:
    # In FBP's noise, a feature shows best through a blur that is wider than itself.
    soft_f, soft_u = (_blurred(_blurred(each, 2), 3) for each in (f, u))
    softer_f, softer_u = (_blurred(_blurred(each, 2), 3) for each in (soft_f, soft_u))
    half_f, half_u = (avg_pool2d(each, 2, ceil_mode=True) for each in (soft_f, soft_u))
    kept = softer_f - _doubled(_surroundings(half_f), f)
    noise = 1.25 * _local_mean(softer_u.abs(), _NOISE_BLOCK) + 1e-12
    texture = _local_mean((kept.abs() / noise).clamp(max=_EDGE), _TEXTURE_BLOCK)
    deviations = (kept + softer_u) * softer_u.sign() / noise
    seen = _ramp(deviations, _SEEN_FINEST if is_finest else _SEEN) * (1 - _ramp(texture, _TEXTURE))
    gate = torch.maximum(seen, _ramp(softer_u.abs() / noise, _PROVEN))
    gate = (_WIDENING * _blurred(_blurred(max_pool2d(gate, 3, 1, 1), 2), 3)).clamp(max=1)
    gate = gate + (1 - gate) * (1 - _ramp(noise, _HARMLESS))
    given = gate * (soft_u if is_finest else u)  # No sharper than FBP with a Hann window.
    return _Octave(gate, given, (half_f, half_u))


def _blurred(values: Tensor, axis: int) -> Tensor:
    """By 1/4, 1/2 and 1/4."""
    count = values.shape[axis]
    if count < 2:
        return values
    result = values / 2
    result.narrow(axis, 1, count - 1).add_(values.narrow(axis, 0, count - 1), alpha=0.25)
    result.narrow(axis, 0, count - 1).add_(values.narrow(axis, 1, count - 1), alpha=0.25)
    for end in (0, count - 1):
        result.narrow(axis, end, 1).add_(values.narrow(axis, end, 1), alpha=0.25)
    return result


def _surroundings(values: Tensor) -> Tensor:
    return avg_pool2d(pad(values, (2, 2, 2, 2), mode="replicate"), 5, 1)


def _local_mean(values: Tensor, window: int) -> Tensor:
    blocks = avg_pool2d(values, window, ceil_mode=True)
    means = avg_pool2d(pad(blocks, (1, 1, 1, 1), mode="replicate"), 3, 1)
    smooth: Tensor = interpolate(means, values.shape[-2:], mode="bilinear")
    return smooth


def _doubled(values: Tensor, like: Tensor) -> Tensor:
    doubled: Tensor = interpolate(values, scale_factor=2, mode="bilinear")
    return doubled[..., : like.shape[-2], : like.shape[-1]]


def _ramp(values: Tensor, ends: tuple[float, float]) -> Tensor:
    return ((values - ends[0]) / (ends[1] - ends[0])).clamp(0, 1)


def _larger(first: Tensor, second: Tensor) -> Tensor:
    return torch.where(first.abs() > second.abs(), first, second)
