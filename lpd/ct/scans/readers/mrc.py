"""An electron microscope's tilt series: an MRC stack, with its angles in a .rawtlt or .tlt."""

import math
import warnings
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np
from mrcfile import utils

from lpd.common.errors import LpdError
from lpd.ct.geometry_files.angles_file import read_angles
from lpd.ct.scans.readers import mdoc
from lpd.ct.scans.readers.frames import Frames
from lpd.ct.scans.readers.scanners.setup import file_named
from lpd.io.reading.arrays import require_numbers
from lpd.io.reading.limits import reading
from lpd.io.reading.raw_frames import RawFile, RawFormat

ENDINGS = (".mrc", ".mrcs", ".st", ".ali", ".preali")
_HEADER_BYTES, _MM_PER_ANGSTROM = 1024, 1e-7
_IMOD_STAMP = 1146047817
_ANOTHER_TILT = 5  # degrees


def read(path: Path, given: dict[str, Any]) -> Frames:
    frames = stack(path)
    frames.is_mirrored = True  # A point is seen at x cos(tilt) + z sin(tilt), with y up the rows.
    # IMOD refines the angles of an aligned stack, and leaves the microscope's in .rawtlt.
    endings = (".tlt", ".rawtlt") if path.suffix.lower() == ".ali" else (".rawtlt", ".tlt")
    stems = (path.stem, path.name, path.stem.removesuffix("_ali"))
    table = file_named(path.parent, *(stem + ending for stem in stems for ending in endings))
    if table and "angles" not in given:
        frames.angles = read_angles(table)[0]
        frames.angle_unit = "degrees"
        frames.files.append(table)
        if len(frames.angles) != frames.data.shape[0]:
            raise LpdError(
                f"{table} lists {len(frames.angles)} angles, but {path.name} holds "
                f"{frames.data.shape[0]} views. Mend it, or pass --angles."
            )
    is_aligned = path.suffix.lower() == ".ali" or path.stem.lower().endswith("_ali")
    if is_aligned:  # The alignment has put the axis in the middle.
        frames.axis_is_unknown, frames.geometry["detector_offset"] = False, 0.0
    notes = file_named(path.parent, f"{path.name}.mdoc", f"{path.stem}.mdoc")
    if notes:
        frames.side_files.append(notes)
        if "angles" not in given:
            _take_tilts(frames, notes)
        if not is_aligned:
            mdoc.set_upright(frames, notes, given)
    return frames


def _take_tilts(frames: Frames, notes: Path) -> None:
    tilts = mdoc.read_tilts(notes)
    count = frames.data.shape[0]
    if frames.angles is not None:  # A table has them, perhaps in another order than the stack.
        if len(tilts) == count and np.abs(tilts - frames.angles).max() > _ANOTHER_TILT:
            frames.other_angles[f"the angles in the order of {notes.name}"] = tilts
        return
    if len(tilts) not in (0, count):
        raise LpdError(
            f"{notes} lists {len(tilts)} tilts, but {frames.path.name} holds {count} views. "
            "Mend it, or pass --angles."
        )
    if len(tilts):
        frames.angles, frames.angle_unit = tilts, "degrees"
        if np.ptp(np.sign(np.diff(tilts))) == 2:
            frames.other_angles["the angles sorted"] = np.sort(tilts)


def stack(path: Path) -> Frames:
    with reading(path):
        return _stack(path)


def _stack(path: Path) -> Frames:
    if path.stat().st_size < _HEADER_BYTES:
        raise LpdError("it is cut off within its header")
    # Microscopes' older files break the standard in harmless ways, of which mrcfile warns.
    with warnings.catch_warnings(action="ignore"):
        with mrcfile.open(path, permissive=True, header_only=True) as file:
            header = file.header
        try:
            dtype = utils.data_dtype_from_header(header)
        except ValueError as error:
            raise LpdError(f"its mode, {header.mode}, is not one of MRC's for images") from error
    require_numbers(dtype)
    stamp, flags = np.frombuffer(header.tobytes()[152:160], header.mode.dtype)
    if header.mode == 0 and stamp == _IMOD_STAMP and not flags & 1:
        dtype = np.dtype(np.uint8)
    shape = views, rows, columns = int(header.nz), int(header.ny), int(header.nx)
    start = _HEADER_BYTES + int(header.nsymbt)
    needed = start + math.prod(shape) * dtype.itemsize
    if min(shape) < 1 or start < _HEADER_BYTES or needed > path.stat().st_size:
        raise LpdError(
            f"it is cut off, or damaged: too small for {views} views of {columns}x{rows}"
        )
    data = RawFile(path, RawFormat((rows, columns), dtype.str, start), views)
    frames = Frames(path, data, "asd", axis_is_unknown=True, format="MRC", files=[path])
    with np.errstate(all="ignore"):
        sizes = float(header.cella.x / header.mx), float(header.cella.y / header.my)
    # Writers that know no pixel size leave 0 or 1.
    if all(0 < size < np.inf for size in sizes) and sizes != (1, 1):
        spacings = (float(f"{size * _MM_PER_ANGSTROM:.7g}") for size in sizes)
        frames.geometry = dict(zip(("detector_spacing", "row_spacing"), spacings, strict=True))
    return frames
