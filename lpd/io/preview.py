"""The pictures beside a reconstruction."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.image import imsave

from lpd.common.array_type import Array
from lpd.common.atomic import replacing
from lpd.io.image_file import Grid
from lpd.io.volume_page import ReducedCopy

_MARK = {"Software": "lpd preview"}
_MOST_SLICES = 512


def is_preview(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return _MARK["Software"].encode() in file.read(256)


class Cuts:
    """Three orthogonal cuts through the middle, and the page's copy, gathered slab by slab."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self.copy = grid, ReducedCopy(grid)
        self.slices, self.rows, self.columns = (1, *grid.shape)[-3:]
        step = math.ceil(self.slices / _MOST_SLICES)
        self.shown = range(self.slices // 2 % step, self.slices, step)
        self.wanted = {*self.shown, *self.copy.wanted}
        self.across = np.zeros((self.rows, self.columns), np.float32)
        self.front = np.zeros((len(self.shown), self.columns), np.float32)
        self.side = np.zeros((len(self.shown), self.rows), np.float32)

    def add(self, first: int, slab: Array) -> None:
        self.copy.add(first, slab)
        for number, image in enumerate(slab, first):
            if number in self.shown:
                at = self.shown.index(number)
                self.front[at], self.side[at] = image[self.rows // 2], image[:, self.columns // 2]
            if number == self.slices // 2:
                self.across[:] = image

    def save(self, path: Path) -> None:
        if self.slices == 1:
            low, high = np.percentile(self.across, [0.5, 99.5])
            with replacing(path) as partial:
                imsave(partial, self.across, low, high, "gray", metadata=_MARK)
            return
        pictures = {
            f"Slice {self.slices // 2}": self.across,
            f"Row {self.rows // 2}": self.front,
            f"Column {self.columns // 2}": self.side,
        }
        stretch = self.shown.step * self.grid.slice_spacing / self.grid.pixel_size
        save_panels(path, pictures, [1, stretch, stretch])


def save_panels(path: Path, pictures: dict[str, Any], aspects: list[float] | None = None) -> None:
    """Side by side, in one window."""
    low, high = np.percentile(np.concatenate([np.ravel(p) for p in pictures.values()]), [0.5, 99.5])
    figure = Figure(figsize=(4 * len(pictures), 4.35))
    figure.subplots_adjust(0.005, 0.01, 0.995, 0.92, 0.02)
    panels = figure.subplots(1, len(pictures), squeeze=False)[0]
    for number, (axes, (title, picture)) in enumerate(zip(panels, pictures.items(), strict=True)):
        axes.imshow(picture, "gray", vmin=low, vmax=high, aspect=aspects[number] if aspects else 1)
        axes.set_title(title, parse_math=False)
        axes.set_axis_off()
    with replacing(path) as partial:
        figure.savefig(partial, dpi=130, metadata=_MARK)
