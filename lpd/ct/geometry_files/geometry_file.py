"""Geometry files, read the way people save and type them: YAML, ASTRA's vectors or RTK's XML."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from lpd.common.atomic import write_text
from lpd.common.errors import LpdError, first_line, one_of, positive_number, suggest, whole_number
from lpd.ct.geometry import MAX_SINOGRAM_SIDE, Geometry, crosses_slices, geometry_from_dict
from lpd.ct.geometry_files.rtk_file import parse_rtk
from lpd.ct.geometry_files.vectors_file import (
    looks_like_vectors,
    parse_vectors,
    read_npy_vectors,
    write_vectors,
)
from lpd.io.reading.text import MAX_BYTES, read_typed

_LARGEST_ANGLE = 1e9  # Golden angles run on for many turns, but not for millions.
_LARGEST_TABLE = 32 * 2**20  # bytes, of vectors or XML
_VECTOR_ENDINGS = (".txt", ".geom")
_WORDS = ("beam", "angle_unit", "detector", "parallel")
_NUMBERS = (
    "image_shape",
    "pixel_size",
    "angles",
    "arc",
    "detector_count",
    "detector_shape",
    "detector_spacing",
    "detector_offset",
    "source_distance",
    "detector_distance",
    "height",
    "centre",
    "feed",
    "tilt",
    "slant",
    "vectors",
    "radius",
)


def write_geometry(geometry: Geometry, path: Path) -> None:
    """Writes YAML; or only a VectorBeam's vectors, if the name ends in .txt or .geom."""
    is_asked = path.suffix.lower() in _VECTOR_ENDINGS
    if is_asked and crosses_slices(geometry) and geometry.beam == "vectors":
        write_vectors(geometry.orbit, path)
        return
    values = geometry.to_dict()
    if isinstance(values.get("angles"), list):
        values["angle_unit"] = "radians"
    text = yaml.safe_dump(values, sort_keys=False, default_flow_style=None)
    if len(text) > MAX_BYTES:
        raise LpdError(f"{path}: YAML cannot hold so many views. Name it .txt, for vectors alone.")
    write_text(path, text)


def geometry_from_config(values: dict[str, Any]) -> Geometry:
    """Builds `geometry.*`. Listed angles are radians unless `angle_unit` differs."""
    values = {key: value for key, value in values.items() if value is not None}
    _settle_angles(values, values.pop("angle_unit", None), "geometry.angle_unit=", "radians")
    return geometry_from_dict(values)


def _settle_angles(
    values: dict[str, Any], unit: str | None, setting: str, usual: str | None
) -> None:
    """Leaves a count for a whole scan, or a list of radians."""
    angles = values.get("angles")
    arc = values.pop("arc", None)
    if arc is not None:
        if angles is None or isinstance(angles, list):
            raise LpdError("arc spreads a count of angles. Give angles as a count, or no arc.")
        span = to_radians(
            [0, positive_number("arc", arc)], unit or ("degrees" if arc > 6.3 else None), setting
        )[1]
        count = whole_number("angles", angles, most=MAX_SINOGRAM_SIDE)
        values["angles"] = (np.arange(count) + 0.5) * span / count
    elif isinstance(angles, list):
        if not all(isinstance(angle, int | float) for angle in angles):
            raise LpdError("angles must be a count or a flat list of numbers.")
        values["angles"] = to_radians(angles, unit or usual, setting)
    elif unit is not None:
        to_radians([0], unit, setting)


def read_geometry(path: Path, angle_unit: str | None = None) -> Geometry:
    values = read_geometry_values(path, angle_unit)
    if "vectors" in values and "detector_shape" not in values:
        raise LpdError(
            f"{path} has an orbit, but no grid or detector. Write all three as YAML with: "
            "lpd reconstruct SCAN OUT --geometry FILE --save-geometry NEW.yaml"
        )
    try:
        return geometry_from_dict(values)
    except LpdError as error:
        raise LpdError(f"{path}: {error}") from error


def read_geometry_values(path: Path, angle_unit: str | None = None) -> dict[str, Any]:
    """The keys that the file gives, which need not be all. Listed angles come back in radians."""
    try:
        if path.suffix.lower() == ".npy":
            return read_npy_vectors(path)
        text = read_typed(path, _LARGEST_TABLE).replace("\t", " ")
        if text.lstrip().startswith("<"):
            return parse_rtk(text)
        if looks_like_vectors(text):
            return parse_vectors(text)
        if len(text) > MAX_BYTES:
            raise LpdError(f"It is over the limit of {MAX_BYTES // 2**20} MiB for YAML.")
        values = _parse(text)
        if "parallel" in values:
            values["parallel"] = one_of("parallel", values["parallel"], ("true", "false")) == "true"
        _settle_angles(values, values.pop("angle_unit", angle_unit), "angle_unit: ", None)
        if isinstance(values.get("image_shape"), int):
            values["image_shape"] = [values["image_shape"]] * 2
    except (OSError, UnicodeError, yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        reason = f"line {mark.line + 1}: {getattr(error, 'problem', '')}" if mark else None
        raise LpdError(f"Cannot read {path} as YAML ({reason or first_line(error)}).") from error
    except LpdError as error:
        raise LpdError(f"{path}: {error}") from error
    return values


def to_radians(angles: Any, unit: str | None, setting: str) -> Any:
    """Without a unit, only what is plain is accepted: a half or whole turn, or far more."""
    angles = np.asarray(angles, np.float64)
    if angles.size == 0 or not np.isfinite(angles).all():
        raise LpdError("The angles are empty, or hold NaN or infinity.")
    if np.abs(angles).max() > _LARGEST_ANGLE:
        raise LpdError(
            f"An angle of {np.abs(angles).max():g} is over the limit of {_LARGEST_ANGLE:g}. "
            "Check the angles."
        )
    if unit is None:
        if _are_turns_in_radians(angles):
            unit = "radians"
        elif np.ptp(angles) > 4 * np.pi + 0.1 and not _may_be_turns_in_radians(angles):
            unit = "degrees"
        elif 2 < np.ptp(angles) < 2 * np.pi + 0.1:
            unit = "radians"
        else:
            raise LpdError(
                f"Angles from {angles.min():g} to {angles.max():g} could be degrees or radians. "
                f"Say which with {setting}degrees or {setting}radians."
            )
    spelled = {"deg": "degrees", "degree": "degrees", "rad": "radians", "radian": "radians"}
    unit = one_of("The angle unit", spelled.get(unit, unit), ("degrees", "radians"))
    return np.radians(angles) if unit == "degrees" else angles


def _may_be_turns_in_radians(angles: Any) -> bool:
    """Many fine steps of no round size. In degrees, they would not cover a quarter turn."""
    is_round = np.allclose(np.diff(angles) * 1000, np.round(np.diff(angles) * 1000), atol=0.01)
    return bool(np.ptp(angles) < 90 and np.ptp(angles) / angles.size < 0.25 and not is_round)


def _are_turns_in_radians(angles: Any) -> bool:
    """Whole half turns, with or without the last step."""
    span = np.ptp(angles) / np.pi
    spans = np.array([span, span * angles.size / max(angles.size - 1, 1)])
    is_whole = np.abs(spans - np.round(spans)).min() < 1e-4
    return bool(is_whole and 4 < span < 56)


def _parse(text: str) -> dict[str, Any]:
    # As a tree of plain strings: YAML 1.1 would read 1e4 as text and 010 as eight.
    root = yaml.compose(text, yaml.BaseLoader)
    if not isinstance(root, yaml.MappingNode):
        raise LpdError("It must hold lines of `key: value`, such as `pixel_size: 0.5`.")
    values: dict[str, Any] = {}
    for key_node, node in root.value:
        line = f"line {key_node.start_mark.line + 1}"
        key = re.sub(r"[ -]+", "_", _text(key_node, line))
        if key in values:
            raise LpdError(f"{line}: {key} is given twice. Keep one.")
        if key in _WORDS:
            values[key] = _text(node, line)
        elif key not in _NUMBERS:
            keys = _WORDS + _NUMBERS
            hint = suggest(key, keys) or f" The keys are {', '.join(keys)}."
            raise LpdError(f"{line}: {key} is not a geometry key.{hint}")
        elif key == "vectors" and isinstance(node, yaml.SequenceNode):
            values[key] = _vectors(node, line)
        elif isinstance(node, yaml.SequenceNode):
            values[key] = [_number(key, _text(item, line), line) for item in node.value]
        else:
            values[key] = _number(key, _text(node, line), line)
    return values


def _vectors(node: yaml.SequenceNode, line: str) -> list[list[float]]:
    is_table = all(isinstance(v, yaml.SequenceNode) and len(v.value) == 12 for v in node.value)
    if not is_table or not 0 < len(node.value) <= MAX_SINOGRAM_SIDE:
        raise LpdError(f"{line}: vectors must be a list of views, each a list of 12 numbers.")
    return [[_number("vectors", _text(n, line), line) for n in view.value] for view in node.value]


def _text(node: yaml.Node, line: str) -> str:
    if not isinstance(node, yaml.ScalarNode):
        raise LpdError(f"{line}: expected a word, a number or a flat list of numbers.")
    return str(node.value).strip().lower()


def _number(key: str, text: str, line: str) -> float:
    try:
        number = float(text)
    except ValueError:
        raise LpdError(
            f"{line}: {key} is {text!r}, not a number. Write it like 1000.5, in mm, with no unit."
        ) from None
    return int(number) if number.is_integer() else number
