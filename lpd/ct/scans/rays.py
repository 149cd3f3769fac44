"""The geometry of a scan's data as they are stored. Its grid is yet to be chosen."""

from typing import Any

import numpy as np

from lpd.common.errors import LpdError
from lpd.ct.geometry import ConeBeam, Geometry, VectorBeam, VolumeBeam, geometry_from_dict
from lpd.ct.geometry.base import frozen
from lpd.ct.geometry.circular import Gantry, helix_heights
from lpd.ct.geometry.cone import moderate_angle
from lpd.ct.scans.stated import DISTANCES, OF_THE_ORBIT, OF_THE_PLANE, Values, view_count

_NO_GRID = (1, 1, 1), 1e-12


def stored_rays(values: Values, rows: int, views: int, cells: int) -> Geometry:
    """The geometry of one slice if each row is a scan of its own, and else of the volume."""
    _require_shape(values, views, cells)
    whole: Geometry | None = values.get("whole")
    needs_rows: list[str] = [key for key in ("vectors", "heights") if key in values]
    needs_rows += [f"--{key}" for key in OF_THE_ORBIT if values.get(key)]
    if not needs_rows and values.get("beam") != "cone":
        return whole or _plane(values, views, cells)
    if rows < 2 or values.get("detector_rows", rows) != rows:
        wanted = values.get("detector_rows", "at least 2")
        what = "This cone beam" if not needs_rows else "This orbit"
        raise LpdError(
            f"{what} needs {wanted} detector rows, but the data have {rows}. Check --layout"
            + ("." if needs_rows else ", or use --beam fan.")
        )
    if whole:
        return whole
    if "vectors" in values:
        return _of_vectors(values, (rows, cells))
    return _on_a_gantry(values, rows, views, cells)


def _require_shape(values: Values, views: int, cells: int) -> None:
    if "vectors" in values and len(values["vectors"]) != views:
        raise LpdError(
            f"The data have {views} views, but the geometry has vectors for "
            f"{len(values['vectors'])}. Give one a frame, with no flats or darks among the frames."
        )
    if "vectors" not in values and "angles" not in values:
        raise LpdError(
            "The file does not give its angles. Pass --angles FIRST:LAST (such as 0:179.5), "
            "--angles FILE, --angles COUNT for midpoints of a whole scan, or --geometry FILE.yaml."
        )
    count = view_count(values)
    if count not in (None, views):
        repeats = _repeats_at_the_ends(values["angles"], views)
        raise LpdError(
            f"The data have shape ({views}, {cells}): {views} views, but there are {count} angles. "
            f"Give one angle per view, or check --layout.{repeats}"
        )
    stated = values.get("detector_count", cells)
    if stated != cells:
        raise LpdError(
            f"The data have shape ({views}, {cells}), but the geometry has {stated} detector "
            "cells. Check the file, the geometry and --layout."
        )


def _repeats_at_the_ends(angles: Any, views: int) -> str:
    moves = np.flatnonzero(np.abs(np.diff(np.atleast_1d(angles))) > 1e-5)
    if not len(moves) or moves[-1] - moves[0] + 2 != views:
        return ""
    first, last = np.degrees(np.asarray(angles)[[moves[0], moves[-1] + 1]])
    return f" Without the repeats at both ends they would fit: --angles={first:g}:{last:g}"


def _plane(values: Values, views: int, cells: int) -> Geometry:
    angles = values["angles"]
    if isinstance(angles, slice):
        angles = np.linspace(angles.start, angles.stop, views)
    if np.ndim(angles):  # Their unit is settled, so they need no warning however far they turn.
        angles = frozen(np.array(angles, np.float64))
    keys = {"beam": "parallel", "detector_spacing": 1.0}
    keys |= {key: values[key] for key in OF_THE_PLANE if key in values}
    if keys["beam"] in ("fan", "cone"):
        needed = (*DISTANCES, "detector_spacing")
        missing = [f"--{key.replace('_', '-')}" for key in needed if key not in values]
        if missing:
            raise LpdError(f"A {keys['beam']} beam needs {', '.join(missing)}, in mm.")
        keys["beam"] = "fan"
    no_grid = {"image_shape": (1, 1), "pixel_size": _NO_GRID[1]}
    return geometry_from_dict(keys | no_grid | {"angles": angles, "detector_count": cells})


def _on_a_gantry(values: Values, rows: int, views: int, cells: int) -> VolumeBeam:
    plane: Any = _plane(values, views, cells)
    feed, tilt, slant = (values.get(key, 0.0) for key in OF_THE_ORBIT)
    angles: Any = frozen(np.unwrap(plane.angles)) if feed else plane.angles
    if feed and np.median(np.abs(np.diff(plane.angles))) > np.pi:
        angles = plane.angles
    spacing = values.get("row_spacing", plane.detector_spacing), plane.detector_spacing
    offset = values.get("row_offset", 0.0), plane.detector_offset
    source = values["source_distance"] if plane.is_divergent else None
    detector = values["detector_distance"] if plane.is_divergent else 0.0
    if source is not None and "heights" not in values:
        return ConeBeam(
            *_NO_GRID,
            angles=angles,
            detector_shape=(rows, cells),
            detector_spacing=spacing,
            source_distance=source,
            detector_distance=detector,
            detector_offset=offset,
            feed=feed,
            tilt=tilt,
            slant=slant,
            detector=plane.detector,
        )
    tilt, slant = np.radians([moderate_angle("--tilt", tilt), moderate_angle("--slant", slant)])
    gantry = Gantry((rows, cells), spacing, offset, source, detector, tilt, slant, plane.is_curved)
    heights = values["heights"] if "heights" in values else helix_heights(angles, feed)
    return about_its_middle(VectorBeam.of(gantry.turned(angles, heights), *_NO_GRID))


def _of_vectors(values: Values, shape: tuple[int, int]) -> VolumeBeam:
    kinds = {key: values[key] for key in ("parallel", "detector", "radius") if key in values}
    rays = VectorBeam(*_NO_GRID, values["vectors"], shape, **kinds)
    shift = [
        values.get("row_offset", 0.0) / rays.row_spacing,
        values.get("detector_offset", 0.0) / rays.detector_spacing,
    ]
    rays = rays.with_detector(shape, shift)
    has_a_grid = len(values.get("image_shape", ())) == 3
    return rays if has_a_grid else about_its_middle(rays)


def about_its_middle(rays: VolumeBeam) -> VolumeBeam:
    """Centres the grid on the travel; else on the origin, unless no view sees that."""
    orbit = rays.orbit
    heights = orbit.middles[:, 2] if rays.travels and not rays.is_tilted else orbit.heights
    middle = round(float(heights.min() + heights.max()) / 2, 6)
    is_moved = abs(orbit.axis[2]) == 1 and (rays.travels or abs(middle) > orbit.seen_height / 2)
    return rays.replace(centre=(0, 0, middle if is_moved else 0))
