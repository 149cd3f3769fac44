"""The coarser levels of an OME-Zarr store, through which a viewer opens a large volume."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from lpd.common.array_type import Array

_COARSEST_SIDE = 32
_BLOCK_VALUES = 2**24


def add_levels(
    full: Any, spacing: list[float], create: Callable[[str, tuple[int, ...]], Any]
) -> list[dict[str, Any]]:
    """Each level holds the means of 2x2x2 voxels of the last. Returns OME's `datasets`."""
    transforms: list[dict[str, Any]] = [{"type": "scale", "scale": spacing}]
    datasets = [{"path": "0", "coordinateTransformations": transforms}]
    finer = full
    scale = np.array(spacing)
    while max(finer.shape) > _COARSEST_SIDE:
        name = str(len(datasets))
        level = create(name, tuple(-(-side // 2) for side in finer.shape))
        step = 2 * max(1, _BLOCK_VALUES // (2 * math.prod(finer.shape[1:])))
        for first in range(0, finer.shape[0], step):
            means = _halved(finer[first : first + step])
            write_slices(level, first // 2, means)
        scale = scale * [2 if side > 1 else 1 for side in finer.shape]
        # A coarse voxel's centre lies amid those that it stands for.
        shift = {"type": "translation", "translation": ((scale - spacing) / 2).tolist()}
        transforms = [{"type": "scale", "scale": scale.tolist()}, shift]
        datasets.append({"path": name, "coordinateTransformations": transforms})
        finer = level
    return datasets


def write_slices(array: Any, first: int, images: Array) -> None:
    """A chunk at a time: when one of several fails, zarr leaves the others running, and noisy."""
    _, rows, columns = array.chunks
    for z, y, x in np.ndindex(len(images), *array.cdata_shape[1:]):
        tile = slice(y * rows, (y + 1) * rows), slice(x * columns, (x + 1) * columns)
        array[first + z, *tile] = images[z, *tile]


def _halved(block: Array) -> Array:
    if any(side % 2 for side in block.shape):
        block = np.pad(block, [(0, side % 2) for side in block.shape], "edge")
    block = block[::2] + block[1::2]
    block = block[:, ::2] + block[:, 1::2]
    means: Array = (block[..., ::2] + block[..., 1::2]) / 8
    return means
