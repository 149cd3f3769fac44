"""A geometry of any beam from plain values, as files and configs hold them."""

import inspect
from typing import Any

from lpd.common.errors import LpdError, one_of, suggest
from lpd.physics.geometry.base import FanBeam, Geometry, ParallelBeam
from lpd.physics.geometry.cone import ConeBeam

BEAMS: dict[str, type[Geometry]] = {"parallel": ParallelBeam, "fan": FanBeam, "cone": ConeBeam}


def geometry_from_dict(values: dict[str, Any]) -> Geometry:
    values = dict(values)
    kind = BEAMS[one_of("beam", values.pop("beam", None), BEAMS)]
    if values.get("detector") == "flat":
        del values["detector"]
    keys = inspect.signature(kind).parameters
    for key in values:
        if key not in keys:
            hint = " Only a fan's can be curved." if key == "detector" else suggest(key, keys)
            raise LpdError(f"{key} is not a key of a {kind.beam} beam.{hint}")
    if missing := [k for k, own in keys.items() if k not in values and own.default is own.empty]:
        raise LpdError(f"{', '.join(missing)} must be given for a {kind.beam} beam.")
    return kind(**values)
