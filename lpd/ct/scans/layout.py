"""A file's frames as a stack of `(views, cells)` slices, whatever the order of its axes."""

import itertools
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import IO

import numpy as np

from lpd.common.array_type import Array
from lpd.common.errors import LpdError
from lpd.ct.geometry import MAX_RAYS, MAX_SINOGRAM_SIDE
from lpd.ct.scans.readers.frames import Field, Frames
from lpd.io.reading.arrays import Lazy
from lpd.io.reading.hdf5 import reads_whole_frames
from lpd.io.reading.limits import check_stack, reading

BLOCK_VALUES = 2**22
_MIN_VIEWS = 8
Crop = tuple[slice, slice]  # rows, cells


class Slices:
    """An array of views, flats or darks, to be read slice by slice."""

    def __init__(self, array: Lazy, layout: str, crop: Crop | None = None) -> None:
        self.array, self.layout = array, layout
        sizes = dict(zip(layout, array.shape, strict=True))
        self.whole = sizes.get("s", 1), sizes["d"]
        rows, cells = crop or (slice(None), slice(None))
        self.kept = range(self.whole[0])[rows], range(self.whole[1])[cells]
        self.shape = len(self.kept[0]), sizes.get("a", 1), len(self.kept[1])
        self._unpacked: tuple[IO[bytes], range] | None = None

    def read(self, rows: range, views: slice = slice(None)) -> Array:
        """`(slices, views, cells)`, in the file's own type."""
        if self._unpacked and self._has_unpacked(rows):
            file, held = self._unpacked
            shape = len(held), *self.shape[1:]
            mapped = np.memmap(file, self.array.dtype, "r", shape=shape)
            among_held = slice(rows[0] - held.start, rows[-1] - held.start + 1, rows.step)
            return np.array(mapped[among_held, views])
        stored, cells = self.kept[0][rows.start : rows.stop : rows.step], self.kept[1]
        index = {"s": slice(stored.start, stored.stop, stored.step), "a": views}
        index["d"] = slice(cells.start, cells.stop)
        values = np.asarray(self.array[tuple(map(index.get, self.layout))])
        layout = self.layout
        for axis in set("sa") - set(layout):
            values, layout = values[None], axis + layout
        return values.transpose([layout.index(axis) for axis in "sad"])

    @property
    def is_unpacked(self) -> bool:
        return bool(self._unpacked)

    def _has_unpacked(self, rows: range) -> bool:
        held = self._unpacked[1] if self._unpacked else range(0)
        return rows[0] in held and rows[-1] in held

    def is_slow_by_rows(self, rows: range) -> bool:
        if self._has_unpacked(rows):
            return False
        is_view_by_view = self.layout.startswith("a") and self.shape[0] > 1
        return is_view_by_view and reads_whole_frames(self.array)

    def unpack(self, rows: range, files: ExitStack, scratch: Path | None) -> None:
        """Reads compressed frames once, into a nameless file that is laid out slice by slice."""
        _, views, cells = self.shape
        row_bytes = cells * np.dtype(self.array.dtype).itemsize
        chunk = (getattr(self.array, "chunks", None) or (1,))[0]
        at_once = chunk * max(1, BLOCK_VALUES // (len(rows) * cells * chunk))
        file = files.enter_context(tempfile.TemporaryFile(dir=scratch))  # noqa: SIM115
        for first in range(0, views, at_once):
            block = self.read(rows, slice(first, first + at_once))
            try:
                for number, part in enumerate(block):
                    file.seek((number * views + first) * row_bytes)
                    file.write(part.astype(self.array.dtype).tobytes())
                file.flush()
            except OSError as error:
                raise LpdError(
                    f"unpacking it needs {len(rows) * views * row_bytes / 1e9:.1f} GB in "
                    f"{scratch or tempfile.gettempdir()} ({error.strerror}). Free some space"
                ) from error
        self.discard()
        self._unpacked = file, rows

    def discard(self) -> None:
        """Removes the file that the frames were unpacked into."""
        if self._unpacked:
            self._unpacked[0].close()
        self._unpacked = None


class StoredScan:
    """A file's views in a `layout`, whose letters name its axes: slice, angle and detector."""

    def __init__(self, frames: Frames, layout: str, crop: Crop | None = None) -> None:
        self.frames, self.layout, self.asked_crop = frames, layout, crop
        shape = tuple(frames.data.shape)
        if sorted(layout) != sorted("sad"[-len(shape) :]):
            raise LpdError(
                f"--layout {layout} does not describe the {len(shape)} axes of {frames.path}. Use "
                "a for angle, d for detector and, in a stack, s for slice: ad, da, sad, asd."
            )
        self.data = Slices(frames.data, layout, crop)
        self.whole, self.crop = self.data.whole, crop and self.data.kept
        is_beyond = any(
            (part.stop or 0) > n for part, n in zip(crop or (), self.whole, strict=False)
        )
        if crop and (is_beyond or not all(self.data.kept)):
            raise LpdError(
                f"--crop does not lie within the detector's {self.whole[0]} rows of "
                f"{self.whole[1]} cells."
            )
        self.slices, self.views, self.cells = self.data.shape
        with reading(frames.path):
            check_stack(self.data.shape, MAX_SINOGRAM_SIDE)
            if self.views * self.cells > MAX_RAYS:
                raise LpdError(
                    f"it claims {self.views}x{self.cells} rays, over the limit of {MAX_RAYS}"
                )

    @property
    def is_turned(self) -> bool:
        """Whether its frames are read transposed, against what their file says."""
        return self.layout == "ads" and self.frames.layout != "ads"

    def field(self, name: str, field: Field | None) -> Slices | None:
        if field is None:
            return None
        shape = tuple(field.frames.shape)
        usual = [self.layout, self.layout.replace("a", ""), "asd", "ad", "sd", "d"]
        candidates = [field.layout] if field.layout else usual
        if field.layout and self.is_turned:  # They lie as the views do.
            candidates.insert(0, field.layout.translate(str.maketrans("sd", "ds")))
        for layout in candidates:
            if len(layout) == len(shape) and "d" in layout and "?" not in layout and 0 not in shape:
                found = Slices(field.frames, layout, self.asked_crop)
                if found.whole == self.whole and found.shape[1] <= MAX_SINOGRAM_SIDE:
                    return found
        raise LpdError(
            f"{self.frames.path}: its {name}, of shape {shape}, do not fit its views of "
            f"{self.whole[0]}x{self.whole[1]}. Use {name} taken with the same crop and binning."
        )


def open_stack(
    frames: Frames, layout: str | None, views: int | None, cells: int | None, is_raw: bool
) -> StoredScan:
    """Without a stated layout, the default or a series of raw frames, if the data bear it out."""
    if layout or frames.layout:
        return StoredScan(frames, (layout or frames.layout or "").lower())
    shape = tuple(frames.data.shape)
    default = "sad"[-len(shape) :]
    stack = StoredScan(frames, default)
    fitting = [
        order
        for order in map("".join, itertools.permutations(default))
        if views in (None, shape[order.index("a")]) and cells in (None, shape[order.index("d")])
    ]
    if views is None:  # An axis this short holds slices.
        fitting = [o for o in fitting if o == default or shape[o.index("a")] >= _MIN_VIEWS]
    if is_raw and "asd" in fitting and (default not in fitting or _holds_frames(stack)):
        return StoredScan(frames, "asd")
    if fitting and default not in fitting:
        raise LpdError(
            f"{frames.path} has shape {shape}, which looks transposed: the axes should be (slice,) "
            f"angle, detector. If they are in another order, say so: --layout {fitting[0]}"
        )
    if "asd" in fitting or (default[:-2] + "da" in fitting and not _views_lie_in_rows(stack)):
        other = "asd" if "asd" in fitting else default[:-2] + "da"
        raise LpdError(
            f"The shape {shape} of {frames.path} does not tell which axis holds the angles, so it "
            f"may be transposed. Pass --layout {default} or --layout {other} "
            "(a: angle, d: detector)."
        )
    return stack


def _holds_frames(stack: StoredScan) -> bool:
    """Whether what the stack takes for slices are frames: by the flats' size, or else by one."""
    flats = stack.frames.flats
    if flats and stack.slices != stack.views:
        count, *size = (1, 1, *flats.frames.shape)[-3:]
        return size == [stack.views, stack.cells] and count != stack.slices
    return not _views_lie_in_rows(stack)


def _views_lie_in_rows(stack: StoredScan) -> bool:
    """Every view sees about the same total; the detector's cells do not."""
    middle = stack.slices // 2
    with reading(stack.frames.path):
        values = stack.data.read(range(middle, middle + 1))[0].astype(np.float32)
    sinogram = np.nan_to_num(values, posinf=0, neginf=0)
    return bool(sinogram.mean(1).std() <= 0.5 * sinogram.mean(0).std())
