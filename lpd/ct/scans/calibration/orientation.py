"""Whether the rotation axis runs along the frames' columns, as is usual, or along their rows.

Matter circles the axis: what each row across the axis holds stays the same from view to view.
"""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from lpd.common.array_type import Array
from lpd.ct.geometry import Geometry
from lpd.ct.scans.layout import StoredScan, open_stack
from lpd.ct.scans.notes import Assumption, verdict
from lpd.ct.scans.options import ScanOptions
from lpd.ct.scans.source import Source
from lpd.ct.scans.stated import Values, expected_shape, is_off_the_circle
from lpd.io.reading.limits import reading

_VIEWS = 12
_SMALLEST = 16  # pixels a side
_CLEARLY = 3.0


def lay_out(
    source: Source, options: ScanOptions, stated: Values, model: Geometry | None
) -> tuple[Values, list[str]]:
    """Gives the source its stack. Returns `stated`, with spacings that fit it, and notes."""
    frames = source.frames
    views, cells = expected_shape(stated, model)
    kind = options.input or frames.kind
    has_flags_of_counts = bool(options.photons or options.darks or options.flux)
    is_raw = kind == "counts" if kind else has_flags_of_counts
    stack = open_stack(frames, options.layout, views, cells, is_raw)
    stack = StoredScan(frames, stack.layout, options.crop_slices())
    notes: list[str] = []
    source.lay_out(stack)
    if options.slices is None:  # Then compressed frames need not be read twice.
        source.unpack(range(stack.slices))
    if stack.layout == "asd" and not (options.layout or frames.layout):
        notes.append(Assumption("The array is taken for a series of frames; --layout sets that."))
    can_tell = stack.layout in ("asd", "ads") and not (
        is_off_the_circle(stated) or options.as_stated
    )
    if can_tell and is_transposed(stack, is_raw or kind == "transmitted"):
        other, lines = ("ads", "rows") if stack.layout == "asd" else ("asd", "columns")
        text = f"By the data, the rotation axis runs along the frames' {lines}"
        is_stated = bool(options.layout) or "source_distance" in frames.geometry
        is_stated = bool(is_stated or options.crop or cells not in (None, stack.slices))
        notes.append(verdict(text, f"--layout {other}", is_stated))
        if not is_stated:
            stack.data.discard()
            stack = StoredScan(frames, other)
            source.lay_out(stack)
    if stack.is_turned and "row_spacing" in frames.geometry:  # The two spacings change places.
        in_file = frames.geometry.get("detector_spacing"), frames.geometry["row_spacing"]
        if in_file == (stated.get("detector_spacing"), stated.get("row_spacing")):
            stated = stated | {"row_spacing": in_file[0], "detector_spacing": in_file[1]}
    return stated, notes


def is_transposed(stack: StoredScan, is_pre_log: bool) -> bool:
    """Whether the object plainly moves along what the stack takes for the axis."""
    if min(stack.slices, stack.cells) < _SMALLEST or stack.views < 8:
        return False
    along_axis, across_axis = [], []
    # Uneven steps, so that an object with six like sides does not seem to stand still.
    shares_of_scan = np.arange(_VIEWS) * 0.618 % 1
    for view in np.unique((shares_of_scan * (stack.views - 1)).astype(int)).tolist():
        with reading(stack.frames.path):
            pair = stack.data.read(range(stack.slices), slice(view, view + 2)).swapaxes(0, 1)
        pair = np.nan_to_num(pair.astype(np.float32), posinf=0, neginf=0)
        if is_pre_log:
            pair = np.log(np.maximum(pair, 0.01 * np.percentile(pair[:, ::4, ::4], 99)).clip(1e-30))
        along_axis.append(pair.mean(2))
        across_axis.append(pair.mean(1))
    along, jumps = _changes(np.array(along_axis))
    across, _ = _changes(np.array(across_axis))
    # Noise and a shaking stage change the next view as much as any other; rotation does not.
    is_smooth = along > 1.7 * jumps or stack.views < 36
    return bool(is_smooth and along > _CLEARLY * max(across, 1e-4 * np.abs(pair).mean()))


def _changes(profiles: Array) -> tuple[float, float]:
    """How much a usual view's profile differs from the others', and from the next view's."""
    smooth = gaussian_filter1d(profiles, profiles.shape[2] / 32)
    current, following = smooth.swapaxes(0, 1)
    # The deviation ignores a source that flickers.
    from_all = (current - np.median(current, 0)).std(1)
    from_next = (following - current).std(1) / np.sqrt(2)
    return float(np.median(from_all)), float(np.median(from_next))
