"""Runs a local step on a large volume a tile at a time, which bounds its features' memory."""

import math
from collections.abc import Callable
from itertools import product

from torch import Tensor

TILE_VOXELS, _DEEPEST = 2**21, 32
_BLOCK = 8  # pixels, of the network's coarsest features
# The network sees further than this, but next to nothing of what lies further reaches its result.
_HALO = 16

Step = Callable[..., tuple[Tensor, Tensor]]


def in_layers(step: Step, depth: int, halo: int, *planes: Tensor) -> tuple[Tensor, Tensor]:
    """`step` takes a depth and slices. A large volume comes to it a few slices at a time."""
    if depth <= _DEEPEST or planes[0].numel() <= TILE_VOXELS:
        return step(depth, *planes)
    results = planes[0].new_empty(planes[0].shape), planes[-1].new_empty(planes[-1].shape)
    thickness = math.ceil(depth / math.ceil(depth / (_DEEPEST - 2 * halo)))
    for first in range(0, depth, thickness):
        low = max(first - halo, 0)
        high = min(first + thickness + halo, depth)
        layers = step(high - low, *(plane[low:high] for plane in planes))
        for result, layer in zip(results, layers, strict=True):
            result[first : first + thickness] = layer[first - low :][:thickness]
    return results


def in_tiles(step: Step, *planes: Tensor, is_frugal: bool = False) -> tuple[Tensor, Tensor]:
    """`step` takes the slices' image, and other planes at full or at half size.

    It gives an image and a memory, which have the shapes of the first and of the last plane.
    A step that `is_frugal` holds few of its features at once, and so gets larger tiles.
    """
    count, _, rows, columns = planes[0].shape
    widest = math.isqrt((2 if is_frugal else 1) * TILE_VOXELS // count)
    if rows * columns <= widest**2:
        return step(*planes)

    def part(plane: Tensor, *spans: slice) -> Tensor:
        scale = 1 if plane.shape[2:] == (rows, columns) else 2
        down, across = (slice(span.start // scale, -(-span.stop // scale)) for span in spans)
        return plane[..., down, across]

    results = planes[0].new_empty(planes[0].shape), planes[-1].new_empty(planes[-1].shape)
    for tile_spans in product(_spans(rows, widest), _spans(columns, widest)):
        seen = [slice(max(span.start - _HALO, 0), span.stop + _HALO) for span in tile_spans]
        tiles = step(*(part(plane, *seen) for plane in planes))
        for scale, result, tile in zip((1, 2), results, tiles, strict=True):
            top, left = (min(span.start, _HALO) // scale for span in tile_spans)
            target = part(result, *tile_spans)
            target.copy_(tile[..., top : top + target.shape[2], left : left + target.shape[3]])
    return results


def _spans(side: int, widest: int) -> list[slice]:
    width = _BLOCK * math.ceil(side / math.ceil(side / widest) / _BLOCK)
    return [slice(first, first + width) for first in range(0, side, width)]
