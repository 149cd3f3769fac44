"""The pictures beside a reconstruction."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from PIL.PngImagePlugin import PngInfo

from lpd.common.array_type import Array
from lpd.common.atomic import replacing
from lpd.common.text_table import printable
from lpd.io.pages.page_copy import PageCopy
from lpd.io.volumes.grid import Grid
from lpd.io.volumes.side_files import PREVIEW_MARK

_SIDE, _GAP, _TITLE = 508, 9, 48  # of a panel, in pixels
_MAX_SLICES = 512


class Cuts:
    """Three orthogonal cuts through the middle, and the page's copy, gathered slab by slab."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self.copy = grid, PageCopy(grid)
        self.slices, self.rows, self.columns = grid.volume_shape
        step = math.ceil(self.slices / _MAX_SLICES)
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

    def save(self, path: Path, output: Path) -> None:
        if self.slices == 1:
            _save(_grey(self.across, *np.percentile(self.across, [0.5, 99.5])), path, output)
            return
        pictures = {
            f"Slice {self.slices // 2}": self.across,
            f"Row {self.rows // 2}": self.front,
            f"Column {self.columns // 2}": self.side,
        }
        stretch = self.shown.step * self.grid.slice_spacing / self.grid.pixel_size
        save_panels(path, output, pictures, [1, stretch, stretch])


def save_panels(
    path: Path, output: Path, pictures: dict[str, Any], aspects: list[float] | None = None
) -> None:
    """Saves pictures of `output` side by side, with one window of greys."""
    low, high = np.percentile(np.concatenate([np.ravel(p) for p in pictures.values()]), [0.5, 99.5])
    sheet = Image.new("L", (len(pictures) * (_SIDE + _GAP) + _GAP, _TITLE + _SIDE + _GAP), "white")
    draw = ImageDraw.Draw(sheet)
    font = ImageFont.load_default(_TITLE * 0.45)
    for number, (title, picture) in enumerate(pictures.items()):
        panel = _fitted(_grey(picture, low, high), aspects[number] if aspects else 1)
        middle = _GAP + number * (_SIDE + _GAP) + _SIDE // 2
        top = _TITLE + (_SIDE - panel.height) // 2
        sheet.paste(panel, (middle - panel.width // 2, top))
        draw.text((middle, top - _GAP), " ".join(title.split()), "black", font, anchor="md")
    _save(sheet, path, output)


def _grey(image: Array, low: float, high: float) -> Image.Image:
    shares = (np.nan_to_num(image) - low) / ((high - low) or 1)
    return Image.fromarray((256 * shares).clip(0, 255).astype(np.uint8))


def _fitted(picture: Image.Image, aspect: float) -> Image.Image:
    """The picture resized to a panel. `aspect` is a pixel's height over its width."""
    width = picture.width
    height = picture.height * aspect
    zoom = _SIDE / max(width, height)
    size = max(round(zoom * width), 1), max(round(zoom * height), 1)
    return picture.resize(size, Image.Resampling.NEAREST if zoom >= 3 else Image.Resampling.HAMMING)


def _save(picture: Image.Image, path: Path, output: Path) -> None:
    notes = PngInfo()
    notes.add_text("Software", PREVIEW_MARK)
    notes.add_text("Title", printable(output.name))
    with replacing(path) as partial:
        picture.convert("RGBA").save(partial, "PNG", pnginfo=notes, compress_level=3)
