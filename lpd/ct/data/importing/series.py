"""What every reader of CT slices produces, and the tally of what was left out."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import PurePosixPath
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lpd.common.array_type import Array
from lpd.common.errors import LpdError

UNKNOWN_KIND = "not DICOM, NIfTI, .npy or TIFF"
AIR_HU = -1000
LOWEST_HU = -1024
PADDING_BELOW_HU = -1500  # Scanners pad with -2000 or less, whatever their headers say.


class Skip(Exception):
    """A file that is sound but holds no axial CT slice. The message is the reason."""


@dataclass
class Series:
    """One stack of slices in HU, from the feet up, with the front of the body on top."""

    place: PurePosixPath  # its folder, or its file without the ending
    count: int
    shape: tuple[int, int]
    slices: Callable[[], Iterator[Array]]
    person: str = ""  # a digest, which tells people apart and is never written
    identities: tuple[str, ...] = ()  # Series that share one are of one person.
    mayo_id: str | None = None
    dose: str | None = None
    thickness: float | None = None
    is_sharp: bool = False
    is_derived: bool = False
    spacing: tuple[float, float] | None = None  # mm between rows, and between columns


@dataclass
class Skipped:
    """Per reason, a count and the first few names, so memory does not grow with the files."""

    counts: dict[str, int] = field(default_factory=dict)
    examples: dict[str, list[str]] = field(default_factory=dict)

    def add(self, name: object, reason: str, count: int = 1) -> None:
        self.counts[reason] = self.counts.get(reason, 0) + count
        examples = self.examples.setdefault(reason, [])
        if len(examples) < 4:
            examples.append(str(name))


def as_stored(hu: Array) -> NDArray[np.int16]:
    if not np.isfinite(hu).all():
        raise LpdError("it holds NaN or infinity. Replace them, with -1000 for air")
    hu = np.where(hu < PADDING_BELOW_HU, AIR_HU, hu.astype(np.float32))
    return np.rint(hu).clip(LOWEST_HU, 32767).astype(np.int16)


def require_axial(normal: Any) -> None:
    """`normal` is the slice's, in patient axes. A tilted gantry stays within 30 degrees."""
    axis = int(np.argmax(np.abs(normal)))
    if axis != 2:
        raise Skip(f"{'sagittal' if axis == 0 else 'coronal'}, not axial")
