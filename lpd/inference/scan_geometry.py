"""Puts a scan's geometry together: flags first, then the YAML file, the data file, the model."""

import math
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from lpd.errors import LpdError, positive_number, whole_number
from lpd.io.arrays import NpyArray
from lpd.io.geometry_file import read_geometry_values, to_radians
from lpd.io.limits import check_loadable, reading
from lpd.io.sinogram_file import SinogramFile
from lpd.physics.beams import geometry_from_dict
from lpd.physics.geometry import Geometry

Values = dict[str, Any]
_FLAGS = (
    "beam",
    "pixel_size",
    "detector_spacing",
    "detector_offset",
    "source_distance",
    "detector_distance",
)


def stated_values(args: Namespace, file: SinogramFile) -> Values:
    """What is known without the model. Angles may still be a range, a `slice` of radians."""
    values = read_geometry_values(args.geometry, args.angle_unit) if args.geometry else {}
    values |= {key: getattr(args, key) for key in _FLAGS if getattr(args, key) is not None}
    if args.size is not None:
        values["image_shape"] = [args.size, args.size]
    if args.angles is not None:
        values["angles"] = _angles_from_flag(args.angles, args.angle_unit)
    if "angles" not in values and file.angles is not None:
        unit = args.angle_unit or file.angle_unit
        values["angles"] = to_radians(file.angles, unit, "--angle-unit ")
    values = file.geometry | values
    if "source_distance" in values:
        values.setdefault("beam", "fan")
    return values


def _angles_from_flag(text: str, unit: str | None) -> Any:
    if text.isdecimal():
        return int(text)
    if (path := Path(text)).is_file():
        with reading(path):
            array = NpyArray(path)
            check_loadable(array.shape, 2**12)
            return to_radians(array[...].ravel(), unit, "--angle-unit ")
    try:
        first, last = map(float, text.split(":"))
    except ValueError:
        raise LpdError(f"--angles {text} is not a count, FIRST:LAST or a .npy file.") from None
    return slice(*to_radians([first, last], unit, "--angle-unit "))


def view_count(values: Values) -> int | None:
    angles = values.get("angles")
    if angles is None or isinstance(angles, slice):
        return None
    return len(angles) if np.ndim(angles) else whole_number("angles", angles)


def scan_geometry(values: Values, views: int, cells: int, binning: int) -> Geometry:
    """The geometry of the data as stored. By default the image fills the field of view."""
    values = {"beam": "parallel", "detector_count": cells} | values
    if "angles" not in values:
        raise LpdError(
            "The file does not give its angles. Pass --angles FIRST:LAST (such as 0:179.5), "
            "--angles COUNT for midpoints of a whole scan, or --geometry FILE.yaml."
        )
    if isinstance(span := values["angles"], slice):
        values["angles"] = np.linspace(span.start, span.stop, views)
    if (stated := (view_count(values), values["detector_count"])) != (views, cells):
        raise LpdError(
            f"The data have shape ({views}, {cells}), but the geometry has {stated[0]} angles and "
            f"{stated[1]} detector cells. Check the file, the geometry and --layout."
        )
    if values["beam"] == "fan":
        needed = ("source_distance", "detector_distance", "detector_spacing")
        if missing := [f"--{key.replace('_', '-')}" for key in needed if key not in values]:
            raise LpdError(f"A fan beam needs {', '.join(missing)}, in mm.")
    values.setdefault("detector_spacing", 1.0)
    rays = geometry_from_dict(values | {"image_shape": (1, 1), "pixel_size": 1e-9})
    width = cells * rays.detector_spacing / rays.magnification
    if "image_shape" not in values:
        pixel_size = positive_number(
            "pixel_size", values.get("pixel_size", binning * width / cells)
        )
        values["image_shape"] = [max(1, round(width / pixel_size))] * 2
    shape = rays.replace(image_shape=values["image_shape"]).image_shape
    return geometry_from_dict({"pixel_size": width / max(shape)} | values)


def completed_by_model(
    values: Values, model: Geometry, shape: tuple[int, int], binning: int
) -> Values:
    """Takes from the model what nothing else says. Its detector is the binned one."""
    own = model.to_dict()
    if values.get("beam", model.beam) != model.beam:
        return values
    if "angles" not in values and shape != model.sinogram_shape:
        raise LpdError(
            f"The data have shape {shape}, but the model's geometry takes {model.sinogram_shape}."
            "\nDescribe the scan with --geometry FILE.yaml or --angles, and you will be given the "
            "python -m lpd.run command that trains a model for it."
        )
    del own["detector_count"]
    own["detector_spacing"] /= binning
    return own | values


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


def differences(scan: Geometry, model: Geometry) -> list[str]:
    """What keeps a model from fitting a scan, allowing for rounding in files and flags."""
    if scan.beam != model.beam:
        return [f"a {scan.beam} beam, not {model.beam}"]
    found = []
    if len(scan.angles) != len(model.angles):
        found.append(f"{len(scan.angles)} views, not {len(model.angles)}")
    elif np.abs(np.exp(1j * scan.angles) - np.exp(1j * model.angles)).max() > 1e-3:
        found.append("other angles")
    ours, theirs = scan.to_dict(), model.to_dict()
    for key in [key for key in ours if key not in ("beam", "angles")]:
        slack = scan.detector_spacing / 4 if key == "detector_offset" else 0
        if not np.allclose(ours[key], theirs[key], rtol=2e-4, atol=slack):
            found.append(
                f"{key} {np.round(ours[key], 5).tolist()}, not {np.round(theirs[key], 5).tolist()}"
            )
    return found
