"""A geometry of any beam from plain values, as files and configs hold them."""

import inspect
from dataclasses import fields
from typing import Any

import numpy as np

from lpd.common.errors import LpdError, one_of, suggest
from lpd.ct.geometry.base import BEAMS, Geometry, frozen


def geometry_from_dict(values: dict[str, Any]) -> Geometry:
    """The inverse of `Geometry.to_dict`."""
    values = dict(values)
    if "slices" in values:
        slices = values.pop("slices")
        spacing = values.pop("slice_spacing", None)
        return geometry_from_dict(values).stacked(slices, spacing)
    kind = BEAMS[one_of("beam", values.pop("beam", None), BEAMS)]
    if values.get("detector") == "flat":
        del values["detector"]
    every = inspect.signature(kind).parameters
    keys = {
        key: parameter
        for key, parameter in every.items()
        if parameter.kind is not parameter.VAR_KEYWORD
    }
    passes_on = len(keys) < len(every)  # A subclass's **keywords are its base's fields.
    known = {*keys, *(field.name for field in fields(kind) if passes_on)}
    known |= {"centre"} if passes_on else set()
    for key in values:
        if key not in known:
            hint = " Parallel rays take no curved one." if key == "detector" else suggest(key, keys)
            raise LpdError(f"{key} is not a key of a {kind.beam} beam.{hint}")
    missing = [
        k
        for k, parameter in keys.items()
        if k not in values and parameter.default is parameter.empty
    ]
    if missing:
        raise LpdError(f"{', '.join(missing)} must be given for a {kind.beam} beam.")
    return kind(**values)


def stored_geometry(values: dict[str, Any]) -> Geometry:
    """Of a dictionary that lpd wrote. Its angles are radians, whatever they look like."""
    if isinstance(values.get("angles"), list):
        values = values | {"angles": frozen(np.array(values["angles"], float))}
    return geometry_from_dict(values)
