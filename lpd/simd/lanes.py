"""Moves up to 16 slices into the lanes of vectors, and back."""

import math

import numpy as np
from numba import prange
from numba.extending import register_jitable

from lpd.common.array_type import Array
from lpd.simd.jit import kernel
from lpd.simd.registers import WIDTH


@register_jitable
def aligned_zeros(size: int, like: Array) -> Array:
    """No vector in them straddles two cache lines."""
    memory = np.zeros(size + WIDTH, like.dtype)
    skip = -np.int64(memory.ctypes.data) % 64 // like.itemsize
    return memory[skip : skip + size]


def to_lanes(slices: Array, shape: tuple[int, ...], corner: tuple[int, int]) -> Array:
    """Zeros of `(*shape, 16)`, with the slices placed from `corner` on."""
    lanes: Array = aligned_zeros(math.prod(shape) * WIDTH, np.empty(0, slices.dtype))
    lanes = lanes.reshape(*shape, WIDTH)
    if len(slices):
        _interleave(slices, lanes, *corner)
    return lanes


@kernel(parallel=True)
def _interleave(slices: Array, lanes: Array, top: int, left: int) -> None:
    for row in prange(slices.shape[1]):
        for lane in range(len(slices)):
            source = slices[lane, row]
            target = lanes[top + row, left:]
            for column in range(len(source)):
                target[column, lane] = source[column]


@kernel(parallel=True)
def from_lanes(lanes: Array, corner: tuple[int, int], slices: Array) -> None:
    top, left = corner
    for row in prange(slices.shape[1]):
        for lane in range(len(slices)):
            source = lanes[top + row, left:]
            target = slices[lane, row]
            for column in range(len(target)):
                target[column] = source[column, lane]
