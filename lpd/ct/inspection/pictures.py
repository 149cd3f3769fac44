"""A frame, a sinogram, and one slice for several positions of the rotation axis."""

import base64
import io
import re
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from lpd.common.array_type import Array
from lpd.ct.fbp.reconstruction import fbp
from lpd.ct.fbp.volumes import needed_for
from lpd.ct.geometry import Geometry, crosses_slices
from lpd.ct.inspection.drawing import drawing
from lpd.ct.scans.geometry import axis_column, centred
from lpd.ct.scans.scan import Scan
from lpd.io.reading.limits import reading

_LONGEST_SIDE = 640
_MAX_RAYS = 2**28  # that a trial slice is worth
_TRIALS = (-4, -1.5, 0, 1.5, 4)  # from the likeliest axis, in pixels of the picture


class Picture(NamedTuple):
    uri: str
    caption: str


class Trial(NamedTuple):
    uri: str
    flag: str
    is_used: bool
    is_found: bool  # by the data, against the one in use


def of_scan(scan: Scan) -> dict[str, Any]:
    g, stack = scan.geometry, scan.source.stack
    # Only a cone's mid-plane is a fan.
    item, views = len(scan) // 2, slice(None)
    if crosses_slices(g) and g.travels:
        views = g.middle_rows(1)[0][1]
    elif crosses_slices(g) and not g.is_tilted:
        item = g.middle_rows(1)[0].start
    sinogram = scan[item, views]
    if not g.rays_cross_slices and sinogram.std() < 0.15 * scan[scan.busiest].std():
        item = scan.busiest
        sinogram = scan[item]
    row = scan.numbers[item * scan.row_binning]
    caption = f"The sinogram of row {row} as corrected, with a view to a line."
    unit = "mm" if "detector_spacing" in scan.stated else "cells"
    shown = {
        "drawing": drawing(g.plane.to_dict(), g.detector_count, unit),
        "sinogram": Picture(_uri(sinogram.numpy()), caption),
        "trials": _trials(scan, sinogram),
        "tried_on": f"row {row}" if _has_a_mid_plane(g) else "the middle slice",
    }
    if stack.slices > 1:
        index = tuple(slice(0, 1) if axis == "a" else slice(None) for axis in stack.layout)
        with reading(scan.source.frames.path):
            frame = np.asarray(scan.source.frames.data[index]).squeeze(stack.layout.index("a"))
        values = f"{np.nanmin(frame):.5g} to {np.nanmax(frame):.5g}"
        shown["frame"] = Picture(_uri(frame), f"The first view as stored, with values of {values}.")
    return shown


def _trials(scan: Scan, sinogram: Any) -> list[Trial]:
    g = scan.geometry.plane
    column = scan.record()["axis"]
    data = sinogram
    volume = scan.geometry
    if crosses_slices(volume) and not _has_a_mid_plane(volume):
        middle = range(volume.image_shape[0] // 2, volume.image_shape[0] // 2 + 1)
        rows, views = needed_for(volume, middle)
        if len(rows) * len(views) * g.detector_count > _MAX_RAYS:
            return []
        g = volume.part(middle, rows, views)
        data = scan[rows.start : rows.stop, views.start : views.stop]
    found = _found_axis(scan)
    cells = max(1.0, g.detector_count / _LONGEST_SIDE) * scan.binning
    likeliest = column if found is None else found
    images = {}
    for tried in sorted({column, *(likeliest + trial * cells for trial in _TRIALS)}):
        if 0 <= tried <= scan.source.stack.cells - 1:
            moved = centred(g, axis_column(g) + (tried - column) / scan.binning)
            image = fbp(data, moved, truncated=scan.is_cut_off)
            images[tried] = image.reshape(g.image_shape[-2:]).numpy()
    window = _window(np.stack(list(images.values()))) if images else None
    digits = 2 if found is None else 1  # as in the note on it
    return [
        Trial(_uri(image, window), f"--axis {at:.{digits}f}", at == column, at == found)
        for at, image in images.items()
    ]


def _found_axis(scan: Scan) -> float | None:
    """The column that a note advises in place of the one in use."""
    advice = " ".join(getattr(note, "flags", "") for note in scan.findings)
    match = re.search(r"--axis ([\d.]+)", advice)
    return float(match[1]) if match else None


def _has_a_mid_plane(g: Geometry) -> bool:
    """Whether one row is the sinogram of its 2D `plane`."""
    if not crosses_slices(g):
        return True
    is_turned = getattr(g, "slant", 0) or g.orbit.elevation > 0.01
    return g.beam == "cone" and not (g.travels or is_turned)


def _window(values: Array) -> tuple[float, float]:
    low, high = np.percentile(np.nan_to_num(values, posinf=0, neginf=0), [0.5, 99.5]).tolist()
    return low, high if high > low else low + 1


def _uri(values: Array, window: tuple[float, float] | None = None) -> str:
    values = values.astype(np.float32)
    low, high = window or _window(values)
    image = Image.fromarray(
        np.nan_to_num(255 * ((values - low) / (high - low)).clip(0, 1)).astype("u1")
    )
    image = image.reduce((-(-image.width // _LONGEST_SIDE), -(-image.height // _LONGEST_SIDE)))
    content = io.BytesIO()
    image.save(content, "PNG")
    return f"data:image/png;base64,{base64.b64encode(content.getvalue()).decode()}"
