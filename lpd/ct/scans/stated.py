"""What is said of a scan's geometry: by flags first, then --geometry, the data file, the model."""

from pathlib import Path
from typing import Any

import numpy as np

from lpd.common.errors import LpdError, finite_number, whole_number
from lpd.ct.geometry import Geometry
from lpd.ct.geometry_files.angles_file import read_angles
from lpd.ct.geometry_files.geometry_file import read_geometry_values, to_radians
from lpd.ct.scans.layout import StoredScan
from lpd.ct.scans.notes import Assumption
from lpd.ct.scans.options import BEAMS, ScanOptions, is_path
from lpd.ct.scans.readers.frames import Frames
from lpd.io.reading.raw_frames import RawFormat

Values = dict[str, Any]
DISTANCES = ("source_distance", "detector_distance")
OF_THE_PLANE = ("beam", "detector", "detector_spacing", "detector_offset", *DISTANCES)
OF_THE_ORBIT = ("feed", "tilt", "slant")
_RAY_FLAGS = (*OF_THE_PLANE, *OF_THE_ORBIT, "row_spacing", "row_offset")
_FLAGS = (*_RAY_FLAGS, "pixel_size")


def stated_values(options: ScanOptions, frames: Frames) -> Values:
    """What is known without the model. Angles may still be a range, a `slice` of radians."""
    if isinstance(options.geometry, Geometry):
        values = _values_of(options.geometry, options)
    else:
        path = options.geometry
        values = read_geometry_values(Path(path), options.angle_unit) if path else {}
    for name in ("spacing", "offset"):  # A cone's come in pairs.
        if np.shape(values.get(f"detector_{name}", 0)) == (2,):
            values[f"row_{name}"], values[f"detector_{name}"] = values[f"detector_{name}"]
    if np.shape(values.get("detector_shape", 0)) == (2,):
        values["detector_rows"], values["detector_count"] = values.pop("detector_shape")
    values |= {key: getattr(options, key) for key in _FLAGS if getattr(options, key) is not None}
    if options.centre is not None:
        values["centre"] = options.centre_in_mm()
    if options.size is not None:
        values["image_shape"] = [options.size, options.size]
    if options.angles is not None:
        values["angles"] = _given_angles(options)
    if not {"angles", "vectors"} & values.keys() and frames.angles is not None:
        unit = options.angle_unit or frames.angle_unit
        values["angles"] = to_radians(frames.angles, unit, "--angle-unit ")
    from_file = dict(frames.geometry)
    if "detector_spacing" in values:
        from_file.pop("row_spacing", None)
    if "feed" in values:
        from_file.pop("heights", None)
    if "vectors" in values:  # They say all of the rays.
        from_file = {key: value for key, value in from_file.items() if key == "image_shape"}
    if options.pixel_size is not None:
        from_file.pop("image_shape", None)
    values = from_file | values
    if "vectors" in values:
        return _with_vectors(values, options)
    if "source_distance" in values:
        values.setdefault("beam", "fan")
    return values


def _values_of(geometry: Geometry, options: ScanOptions) -> Values:
    """Unless a flag changes its rays, the geometry itself is among them, as `whole`."""
    geometry = geometry.plane if geometry.is_stack else geometry
    flags = (*_RAY_FLAGS, "angles", "source_detector_distance")
    changed = [name for name in flags if getattr(options, name) is not None]
    if not changed:
        return geometry.to_dict() | {"whole": geometry}
    if geometry.beam not in (*BEAMS, "vectors"):
        raise LpdError(f"{changed[0]} cannot change a {geometry.beam} beam. Change the geometry.")
    return geometry.to_dict()


def _with_vectors(values: Values, options: ScanOptions) -> Values:
    """Flags may say what kind of rays and detector they are, and shift the detector."""
    fixed = ["angles", *DISTANCES, "source_detector_distance", *OF_THE_ORBIT]
    if not values.get("is_per_mm"):
        fixed += ["detector_spacing", "row_spacing"]
    for name in fixed:
        if getattr(options, name) is not None:
            flag = f"--{name.replace('_', '-')}"
            raise LpdError(f"The geometry has a vector for each view, so leave out {flag}.")
    if options.beam == "fan":
        raise LpdError("The geometry's vectors are of a volume, so leave out --beam fan.")
    is_parallel = options.beam == "parallel" if options.beam else values.get("parallel", False)
    vectors = np.array(values["vectors"], np.float64).reshape(-1, 4, 3)
    if values.get("is_per_mm"):
        if "detector_spacing" not in values:
            raise LpdError("RTK's geometry has no pixel size. Give it with --detector-spacing MM.")
        vectors[:, 2] *= values["detector_spacing"]
        vectors[:, 3] *= values.get("row_spacing") or values["detector_spacing"]
    cell, row = np.linalg.norm(vectors[:, 2:], axis=2).mean(0).tolist()
    spacings = {"detector_spacing": cell, "row_spacing": row}
    return values | spacings | {"beam": "vectors", "parallel": is_parallel, "vectors": vectors}


def cropped_values(values: Values, stack: StoredScan) -> Values:
    """What is stated of the whole detector, for the part of it that is read."""
    if stack.crop is None:
        return values
    sizes = "whole", "detector_count", "detector_rows"
    values = {key: value for key, value in values.items() if key not in sizes}
    cell = values.get("detector_spacing", 1.0)
    spacings = {"row_offset": values.get("row_spacing", cell), "detector_offset": cell}
    for (key, spacing), kept, whole in zip(spacings.items(), stack.crop, stack.whole, strict=True):
        values[key] = values.get(key, 0.0) + (kept.start + kept.stop - whole) / 2 * spacing
    return values


def is_off_the_circle(values: Values) -> bool:
    """Whether matter moves along the frames' columns as the stage turns."""
    is_plain = not values.get("feed") and abs(values.get("tilt", 0)) < 3
    return "vectors" in values or "heights" in values or not is_plain


def with_detector_placed(values: Values, options: ScanOptions) -> Values:
    """Turns --source-detector-distance into the distance from the axis that is left open."""
    total = options.source_detector_distance
    if total is None:
        return values
    values = dict(values)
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
    given = options.detector_distance
    if given is not None and abs(source + given - total) > 1e-4 * total:
        raise LpdError(
            f"--source-distance and --detector-distance add up to {source + given:g}, but "
            f"--source-detector-distance is {total:g}. Give two of the three."
        )
    values["detector_distance"] = round(total - source, 9)
    return {"beam": "fan"} | values


def given_values(options: ScanOptions) -> Values:
    """What the user states, for the readers."""
    flags: Values = {
        "raw": options.raw and RawFormat.parse(options.raw),
        "photons": options.photons,
    }
    flags["states_the_axis_angle"] = options.number("roll") is not None or options.layout == "ads"
    return stated_values(options, Frames(Path(), None)) | {k: v for k, v in flags.items() if v}


def _given_angles(options: ScanOptions) -> Any:
    given, unit = options.angles, options.angle_unit
    if not is_path(given):
        return given if np.ndim(given) == 0 else to_radians(np.ravel(given), unit, "angle_unit=")
    if str(given).isdecimal():
        return int(given)
    span = options.angle_range()
    if span:
        return slice(*to_radians(span, unit, "--angle-unit "))
    angles, named_unit = read_angles(Path(given))
    return to_radians(angles, unit or named_unit, "--angle-unit ")


def view_count(values: Values) -> int | None:
    if "vectors" in values:
        return len(values["vectors"])
    angles = values.get("angles")
    if angles is None or isinstance(angles, slice):
        return None
    return len(angles) if np.ndim(angles) else whole_number("angles", angles)


def expected_shape(values: Values, model: Geometry | None) -> tuple[int | None, int | None]:
    """The counts of views and of cells that are stated, as far as they are."""
    if model and not {"angles", "vectors"} & values.keys():
        return len(model.angles), model.detector_count
    return view_count(values), values.get("detector_count")


def completed(
    values: Values, model: Geometry | None, shape: tuple[int, ...], binning: int, notes: list[str]
) -> Values:
    """Takes from the model what nothing else says. Its detector is the binned one."""
    if model and model.rays_cross_slices and not {"beam", "angles"} & values.keys():
        notes.append(Assumption("Assuming the model's own geometry, since none is given."))
        return stated_values(ScanOptions(geometry=model), Frames(Path(), None)) | values
    if model is None or model.rays_cross_slices or values.get("beam", model.beam) != model.beam:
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
    trained_for = model.to_dict()
    del trained_for["detector_count"]
    trained_for["detector_spacing"] /= binning
    first, last = np.degrees(model.angles[[0, -1]])
    shown = trained_for | {"angles": f"{len(model.angles)} from {first:g} to {last:g} degrees"}
    assumed = [f"{key} {value}" for key, value in shown.items() if key not in values]
    if assumed:
        notes.append(
            Assumption(
                f"Assuming the model's own geometry where none is given: {', '.join(assumed)}."
            )
        )
    return trained_for | values
