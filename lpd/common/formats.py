"""The version of each stored format. docs/formats.md describes them."""

from numbers import Integral
from pathlib import Path
from typing import Any

from lpd.common.errors import LpdError

VERSIONS = {
    "model": 2,
    "checkpoint": 1,
    "slice store": 1,
    "metrics": 1,
    "run config": 1,
    "predictions": 1,
    "image": 1,
    "record": 1,
    "volume store": 1,
}


def check_version(kind: str, found: Any, path: Path) -> None:
    if not isinstance(found, Integral) or int(found) < 1:
        raise LpdError(f"{path} is not an lpd {kind} file: it has no format version.")
    if int(found) > VERSIONS[kind]:
        raise LpdError(
            f"{path} has {kind} format version {found}, newer than the {VERSIONS[kind]} that this "
            "lpd reads. Upgrade lpd."
        )
