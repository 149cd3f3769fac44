"""Puts a scan's geometry together: flags first, then the YAML file, the data file, the model."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from lpd.common.array_type import Array
from lpd.common.errors import LpdError, finite_number, whole_number
from lpd.io.angles_file import read_angles
from lpd.io.geometry_file import read_geometry_values, to_radians
from lpd.io.raw_frames import RawFormat
from lpd.physics.extent import shadow
from lpd.physics.fbp.weights import is_whole_turn
from lpd.physics.geometry import Geometry, geometry_from_dict
from lpd.scans.notes import Assumption
from lpd.scans.options import ScanOptions, is_path
from lpd.scans.readers.frames import Frames

Values = dict[str, Any]
_DISTANCES = ("source_distance", "detector_distance")
_OF_THE_RAYS = ("beam", "detector", "detector_spacing", "detector_offset", *_DISTANCES)
_FLAGS = (*_OF_THE_RAYS, "pixel_size", "row_spacing", "row_offset")


def stated_values(options: ScanOptions, frames: Frames) -> Values:
    """What is known without the model. Angles may still be a range, a `slice` of radians."""
    if isinstance(options.geometry, Geometry):
        values = options.geometry.to_dict()
    else:
        path = options.geometry
        values = read_geometry_values(Path(path), options.angle_unit) if path else {}
    for name in ("spacing", "offset"):  # A cone's come in pairs.
        if np.shape(values.get(f"detector_{name}", 0)) == (2,):
            values[f"row_{name}"], values[f"detector_{name}"] = values[f"detector_{name}"]
    if np.shape(values.get("detector_shape", 0)) == (2,):
        values["detector_rows"], values["detector_count"] = values.pop("detector_shape")
    values |= {key: getattr(options, key) for key in _FLAGS if getattr(options, key) is not None}
    if options.size is not None:
        values["image_shape"] = [options.size, options.size]
    if options.angles is not None:
        values["angles"] = _given_angles(options)
    if "angles" not in values and frames.angles is not None:
        unit = options.angle_unit or frames.angle_unit
        values["angles"] = to_radians(frames.angles, unit, "--angle-unit ")
    from_file = dict(frames.geometry)
    if "detector_spacing" in values:
        from_file.pop("row_spacing", None)
    values = from_file | values
    if "source_distance" in values:
        values.setdefault("beam", "fan")
    return values


def place_detector(values: Values, options: ScanOptions) -> None:
    """Turns --source-detector-distance into the distance from the axis that is left open."""
    if (total := options.source_detector_distance) is None:
        return
    if options.source_distance is None and options.detector_distance is not None:
        values["source_distance"] = total - options.detector_distance
    if "source_distance" not in values:
        raise LpdError(
            "--source-detector-distance needs --source-distance, from the rotation axis."
        )
    source = finite_number("source_distance", values["source_distance"])
    if not 0 < source <= total:
        raise LpdError(
            f"--source-detector-distance {total:g} leaves the rotation axis, {source:g} mm from "
            "the source, outside the beam. Check the distances, which are all in mm."
        )
    if (given := options.detector_distance) is not None and abs(
        source + given - total
    ) > 1e-4 * total:
        raise LpdError(
            f"--source-distance and --detector-distance add up to {source + given:g}, but "
            f"--source-detector-distance is {total:g}. Give two of the three."
        )
    values["detector_distance"] = round(total - source, 9)
    values.setdefault("beam", "fan")


def given_values(options: ScanOptions) -> Values:
    """What the user states, for the readers."""
    own: Values = {"raw": options.raw and RawFormat.parse(options.raw), "photons": options.photons}
    own["states_the_axis_angle"] = options.number("roll") is not None or options.layout == "ads"
    return stated_values(options, Frames(Path(), None)) | {k: v for k, v in own.items() if v}


def _given_angles(options: ScanOptions) -> Any:
    given, unit = options.angles, options.angle_unit
    if not is_path(given):
        return given if np.ndim(given) == 0 else to_radians(np.ravel(given), unit, "angle_unit=")
    if str(given).isdecimal():
        return int(given)
    if span := options.angle_range():
        return slice(*to_radians(span, unit, "--angle-unit "))
    angles, named_unit = read_angles(Path(given))
    return to_radians(angles, unit or named_unit, "--angle-unit ")


def _view_count(values: Values) -> int | None:
    angles = values.get("angles")
    if angles is None or isinstance(angles, slice):
        return None
    return len(angles) if np.ndim(angles) else whole_number("angles", angles)


def expected_shape(values: Values, model: Geometry | None) -> tuple[int | None, int | None]:
    """Views and cells."""
    if model and "angles" not in values:
        return len(model.angles), model.detector_count
    return _view_count(values), values.get("detector_count")


def completed(
    values: Values, model: Geometry | None, shape: tuple[int, ...], binning: int, notes: list[str]
) -> Values:
    """Takes from the model what nothing else says. Its detector is the binned one."""
    if model is None or values.get("beam", model.beam) != model.beam:
        if "detector_spacing" not in values:
            notes.append(
                Assumption(
                    "No detector spacing is given, so lengths are in detector cells, not mm."
                )
            )
        return values
    if "angles" not in values and shape != model.sinogram_shape:
        raise LpdError(
            f"The data have shape {shape}, but the model's geometry takes {model.sinogram_shape}."
            "\nDescribe the scan with --geometry FILE.yaml or --angles, then use --model general; "
            "or you will be given the python -m lpd.run command that trains a model for it."
        )
    own = model.to_dict()
    del own["detector_count"]
    own["detector_spacing"] /= binning
    first, last = np.degrees(model.angles[[0, -1]])
    shown = own | {"angles": f"{len(model.angles)} from {first:g} to {last:g} degrees"}
    if assumed := [f"{key} {value}" for key, value in shown.items() if key not in values]:
        notes.append(
            Assumption(
                f"Assuming the model's own geometry where none is given: {', '.join(assumed)}."
            )
        )
    return own | values


def rays(values: Values, views: int, cells: int) -> Geometry:
    """The data as stored, and for a cone its mid-plane. The image is yet to be chosen."""
    angles = values.get("angles")
    if angles is None:
        raise LpdError(
            "The file does not give its angles. Pass --angles FIRST:LAST (such as 0:179.5), "
            "--angles FILE, --angles COUNT for midpoints of a whole scan, or --geometry FILE.yaml."
        )
    if isinstance(angles, slice):
        angles = np.linspace(angles.start, angles.stop, views)
    if (count := _view_count({"angles": angles})) != views:
        raise LpdError(
            f"The data have shape ({views}, {cells}): {views} views, but there are {count} angles. "
            f"Give one angle per view, or check --layout.{_repeats_at_the_ends(angles, views)}"
        )
    if (stated := values.get("detector_count", cells)) != cells:
        raise LpdError(
            f"The data have shape ({views}, {cells}), but the geometry has {stated} detector "
            "cells. Check the file, the geometry and --layout."
        )
    own = {"beam": "parallel"} | {key: values[key] for key in _OF_THE_RAYS if key in values}
    if own["beam"] in ("fan", "cone"):
        needed = (*_DISTANCES, "detector_spacing")
        if missing := [f"--{key.replace('_', '-')}" for key in needed if key not in values]:
            raise LpdError(f"A {own['beam']} beam needs {', '.join(missing)}, in mm.")
    own["beam"] = own["beam"].replace("cone", "fan")
    no_image = {"image_shape": (1, 1), "pixel_size": 1e-12}
    return geometry_from_dict(
        {"detector_spacing": 1.0} | own | no_image | {"angles": angles, "detector_count": cells}
    )


def _repeats_at_the_ends(angles: Any, views: int) -> str:
    moves = np.flatnonzero(np.abs(np.diff(np.atleast_1d(angles))) > 1e-5)
    if not len(moves) or moves[-1] - moves[0] + 2 != views:
        return ""
    first, last = np.degrees(np.asarray(angles)[[moves[0], moves[-1] + 1]])
    return f" Without the repeats at both ends they would fit: --angles={first:g}:{last:g}"


def centred(geometry: Geometry, column: float) -> Geometry:
    offset = ((geometry.detector_count - 1) / 2 - column) * geometry.detector_spacing
    is_same = math.isclose(
        offset, geometry.detector_offset, abs_tol=1e-9 * geometry.detector_spacing
    )
    return geometry if is_same else geometry.replace(detector_offset=offset)


def with_grid(rays: Geometry, values: Values, sinogram: Array, binning: int) -> Geometry:
    """By default the image fills the field of view, with a pixel per cell."""
    cell = rays.detector_spacing / rays.magnification
    width = rays.detector_count * cell
    if is_whole_turn(rays):
        seen = np.abs(rays.ray_distances())[shadow(sinogram)[0].mean(0) > 0.02]
        is_displaced = abs(rays.detector_offset) / rays.magnification > width / 8
        if is_displaced or width / 2 + 2 * cell < seen.max(initial=0):
            width = max(width, 2 * rays.field_radius)
    shape = values.get("image_shape")
    if shape is None:
        shape = [max(1, round(width / values.get("pixel_size", binning * cell)))] * 2
    elif values.get("beam") == "cone" and np.shape(shape) == (3,):
        shape = shape[1:]
    shape = rays.replace(image_shape=shape).image_shape
    return rays.replace(image_shape=shape, pixel_size=values.get("pixel_size", width / max(shape)))


def as_cone(fan: Geometry, values: Values, rows: int, pitch: float, binning: int) -> Geometry:
    """By default the volume is as tall as the detector sees the axis."""
    if rows < 2 * binning or values.get("detector_rows", rows) != rows:
        wanted = values.get("detector_rows", f"at least {2 * binning}")
        raise LpdError(
            f"This cone beam needs {wanted} detector rows, but the data have {rows}. "
            "Check --layout, or use --beam fan."
        )
    offset = values.get("row_offset", 0.0)
    height = (rows * pitch + 2 * abs(offset)) / fan.magnification
    given = values.get("image_shape", ())
    slices = given[0] if len(given) == 3 else max(1, round(height / fan.pixel_size))
    own = fan.to_dict() | {
        "beam": "cone",
        "image_shape": (slices, *fan.image_shape),
        "detector_shape": (rows // binning, fan.detector_count),
        "detector_spacing": (pitch * binning, fan.detector_spacing),
        "detector_offset": (offset - rows % binning * pitch / 2, fan.detector_offset),
        "height": values.get("height", 0.0),
    }
    del own["detector_count"]
    return geometry_from_dict(own)


def kept_views(geometry: Geometry, wanted: int | None) -> Any:
    """Drops a last view that repeats the first, then thins the rest evenly."""
    angles = geometry.angles
    turns = abs(angles[-1] - angles[0]) / geometry.period
    count = len(angles) - (round(turns) >= 1 and math.isclose(turns, round(turns), abs_tol=1e-5))
    wanted = count if wanted is None else whole_number("--views", wanted, most=count)
    return np.arange(wanted) * count // wanted


def reduced(geometry: Geometry, views: Any, binning: int) -> Geometry:
    """After thinning the views and averaging cells; left-over cells at the end are dropped."""
    cells, left_over = divmod(geometry.detector_count, binning)
    return geometry.replace(
        angles=geometry.angles[views],
        detector_count=cells,
        detector_spacing=geometry.detector_spacing * binning,
        detector_offset=geometry.detector_offset - left_over * geometry.detector_spacing / 2,
    )
