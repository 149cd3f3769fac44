"""What of a volume goes into its page, gathered slab by slab and packed small."""

import math
import zlib
from base64 import b64encode
from collections.abc import Iterator
from typing import Any

import numpy as np

from lpd.common.array_type import Array
from lpd.io.volumes.grid import Grid

MAX_BASE64_CHARS = 14_000_000  # of all packed voxels
MAX_VOXELS = 2_550_000  # Two such volumes fit in those letters, even if they do not compress.
_MIN_VOXELS = 300_000  # of a copy that has made room for the middle cuts
_MAX_CUT_VOXELS = 13_000_000  # Three cuts through 2048^3 are fewer.
_CUT_BITS = 16, 12, 10, 8, 7, 6, 5


class Block:
    """The voxels at some slices, rows and columns. Means would hide the noise."""

    def __init__(self, kept: list[range]) -> None:
        self.kept = kept
        self.values = np.zeros([len(axis) for axis in kept], np.float32)

    def add(self, first: int, slab: Array) -> None:
        slices = self.kept[0]
        within = tuple(slice(axis.start, axis.stop, axis.step) for axis in self.kept[1:])
        for number, image in enumerate(slab, first):
            if number in slices:
                self.values[slices.index(number)] = image[within]

    def packed(self, bits: int) -> dict[str, Any]:
        """Each level's change from the one before: first all low bytes, then all high ones."""
        low, high = float(self.values.min()), float(self.values.max())
        step = (high - low) / (2**bits - 1) or 1.0
        levels = np.rint((self.values.ravel() - np.float64(low)) / step).astype(np.int32)
        changes = (np.diff(levels, prepend=0) % 2**bits).astype("<u2")
        content = changes.view(np.uint8).reshape(-1, 2).T.tobytes()
        packer = zlib.compressobj(strategy=zlib.Z_RLE)
        return {
            "axes": [{"first": k.start, "step": k.step, "count": len(k)} for k in self.kept],
            "low": low,
            "step": step,
            "bits": bits,
            "data": b64encode(packer.compress(content) + packer.flush()).decode(),
        }


class PageCopy:
    """The whole volume if it is small. Otherwise every n-th voxel, and its three middle cuts."""

    def __init__(self, grid: Grid, is_beside: bool = False) -> None:
        """A copy that `is_beside` the result, as FBP's is, needs only the slices of its `whole`."""
        self.grid = grid
        self.shape = grid.volume_shape
        is_small = math.prod(self.shape) <= MAX_VOXELS
        cuts = [] if is_small else self._middle_cuts()
        cut_voxels = _voxels(*cuts)
        self.whole = Block(self._thinned(max(MAX_VOXELS - cut_voxels, _MIN_VOXELS)))
        if is_beside and cut_voxels + _MIN_VOXELS > MAX_VOXELS:
            cuts = []  # There is room for the result's alone.
        elif is_beside:
            for upright_cut in cuts[1:]:
                upright_cut[0] = self.whole.kept[0]
        self.cuts = [Block(kept) for kept in cuts]

    @property
    def blocks(self) -> list[Block]:
        return [self.whole, *self.cuts]

    @property
    def wanted(self) -> set[int]:
        """The slices that it takes voxels from."""
        return {number for block in self.blocks for number in block.kept[0]}

    def add(self, first: int, slab: Array) -> None:
        for block in self.blocks:
            block.add(first, slab)

    def _every(self, along: int, across: int) -> list[range]:
        """They pass through the middle, as the preview's cuts do."""
        steps = zip(self.shape, (along, across, across), strict=True)
        return [range(side // 2 % step, side, step) for side, step in steps]

    def _thinned(self, most: int) -> list[range]:
        along = across = 1
        while _voxels(self._every(along, across)) > most:
            slices, rows, columns = map(len, self._every(along, across))
            if slices > max(rows, columns):
                along += 1
            else:
                across += 1
        return self._every(along, across)

    def _middle_cuts(self) -> list[list[range]]:
        def cuts(step: int) -> Iterator[list[range]]:
            for axis, side in enumerate(self.shape[: 3 if self.shape[0] > 1 else 1]):
                kept = self._every(step, step)
                kept[axis] = range(side // 2, side // 2 + 1)
                yield kept

        step = 1
        while _voxels(*cuts(step)) > _MAX_CUT_VOXELS:
            step += 1
        return list(cuts(step))


def _voxels(*blocks: list[range]) -> int:
    return sum(math.prod(map(len, kept)) for kept in blocks)


def packed(copies: list[PageCopy]) -> list[list[dict[str, Any]]]:
    """Each copy's blocks. The cuts get as many bits as there is room for."""
    wholes = [copy.whole.packed(16) for copy in copies]
    room = MAX_BASE64_CHARS - sum(len(block["data"]) for block in wholes)
    for bits in _CUT_BITS:
        cuts = [[cut.packed(bits) for cut in copy.cuts] for copy in copies]
        if sum(len(block["data"]) for blocks in cuts for block in blocks) <= room:
            break
    return [[whole, *blocks] for whole, blocks in zip(wholes, cuts, strict=True)]
