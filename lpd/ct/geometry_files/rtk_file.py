"""RTK's geometry XML, as vectors whose steps are 1 mm: the file does not know the pixels."""

from typing import Any
from xml.parsers import expat

import numpy as np

from lpd.common.array_type import Array
from lpd.common.errors import LpdError, suggest
from lpd.ct.geometry import MAX_SINOGRAM_SIDE, Orbit
from lpd.ct.geometry.circular import bent
from lpd.ct.geometry.orbit import unit

_ROOT = "RTKThreeDCircularGeometry"
_DEEPEST = 3
_PARAMETERS = (
    *("GantryAngle", "OutOfPlaneAngle", "InPlaneAngle", "SourceToIsocenterDistance"),
    *("SourceOffsetX", "SourceOffsetY", "SourceToDetectorDistance"),
    *("ProjectionOffsetX", "ProjectionOffsetY", "RadiusCylindricalDetector"),
)
_UNUSED = "CollimationUInf", "CollimationUSup", "CollimationVInf", "CollimationVSup"
_TAGS = {tag.lower(): tag for tag in (*_PARAMETERS, *_UNUSED, "Matrix", "Projection", _ROOT)}
_TAGS["angle"] = "GantryAngle"


def parse_rtk(text: str) -> dict[str, Any]:
    """The file's content as the keys of a geometry, and `is_per_mm`."""
    views = _Reader(text).views
    if not views:
        raise LpdError("It has no Projection.")
    table = {tag: np.array([view.get(tag, [0.0])[0] for view in views]) for tag in _PARAMETERS}
    gantry, out_of_plane, in_plane, near, source_x, source_y, far, x, y, radii = table.values()
    is_parallel = not far.any()
    if not (is_parallel or (far.all() and near.all())):
        raise LpdError("A view lacks SourceToIsocenterDistance or SourceToDetectorDistance.")
    if np.ptp(radii):
        raise LpdError("RadiusCylindricalDetector must be the same in all views.")
    none, one = np.zeros(len(views)), np.ones(len(views))
    source = [none, none, one] if is_parallel else [source_x, source_y, near]
    origin = [x, y, -near if is_parallel else near - far]
    in_gantry = np.array([source, origin, [one, none, none], [none, one, none]]).transpose(2, 0, 1)
    angles = -np.stack([gantry, out_of_plane, in_plane], 1)
    from scipy.spatial.transform import Rotation

    in_room = in_gantry @ Rotation.from_euler("yxz", angles, degrees=True).as_matrix()
    _require_matrices_to_agree(views, Orbit(in_room.reshape(-1, 12), (1, 1), is_parallel))
    vectors = in_room[..., [0, 2, 1]] * [1, -1, 1]
    keys: dict[str, Any] = {"beam": "vectors", "is_per_mm": True, "parallel": is_parallel}
    if radii[0] and not is_parallel:
        # The cylinder touches the flat detector where no offset moves either end of the ray.
        centred = vectors.copy()
        centred[:, 0] -= source_x[:, None] * vectors[:, 2]
        curved = bent(Orbit(centred.reshape(-1, 12), (1, 1)), float(radii[0]))
        vectors[:, 1:] = curved.vectors.reshape(-1, 4, 3)[:, 1:]
        keys |= {"detector": "curved", "radius": curved.radius}
    return keys | {"vectors": vectors.reshape(-1, 12)}


def _require_matrices_to_agree(views: list[dict[str, list[float]]], orbit: Orbit) -> None:
    """Each takes the detector's origin and its two steps to (0, 0), (1, 0) and (0, 1)."""
    middles = orbit.middles
    points = np.stack([middles, middles + orbit.cell_steps, middles + orbit.row_steps], 1)
    points = np.hstack([points, points + 100 * unit(orbit.rays_to(points))])  # and their rays
    for number, (view, six) in enumerate(zip(views, points, strict=True), 1):
        if "Matrix" not in view:
            continue
        mapped: Array = np.c_[six, np.ones(6)] @ np.reshape(view["Matrix"], (3, 4)).T
        misses = mapped[:, :2] - mapped[:, 2:] * np.tile([[0, 0], [1, 0], [0, 1]], (2, 1))
        if not np.abs(misses).max() < 0.05 * np.abs(mapped[:, 2]).min():
            raise LpdError(
                f"The Matrix of projection {number} does not follow from its angles and distances. "
                "If you changed those, delete the matrices."
            )


class _Reader:
    """A value under the root holds for the projections after it, as RTK reads it."""

    def __init__(self, text: str) -> None:
        self.views: list[dict[str, list[float]]] = []
        self.values: dict[str, list[float]] = {}
        self.open_tags: list[str] = []
        self.text: list[str] = []
        self.parser = parser = expat.ParserCreate("utf-8")
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler = self.text.append
        parser.EntityDeclHandler = lambda *_: self._fail("declares an entity, which RTK never does")
        try:
            parser.Parse(text.lstrip(), True)
        except expat.ExpatError as error:
            raise LpdError(f"It is not whole XML ({error}). Copy it again.") from error

    def _start(self, name: str, _: dict[str, str]) -> None:
        tag = _TAGS.get(name.lower())
        if (tag == _ROOT) == bool(self.open_tags):
            self._fail(f"has <{name[:40]}>, but RTK's geometry is one <{_ROOT}>")
        if tag is None:
            hint = suggest(name, _PARAMETERS).rstrip(".")
            self._fail(f"has <{name[:40]}>, which RTK's geometry has not.{hint}".rstrip("."))
        if len(self.open_tags) >= _DEEPEST:
            self._fail(f"is nested more than the limit of {_DEEPEST} deep")
        self.open_tags.append(str(tag))
        self.text.clear()

    def _end(self, _: str) -> None:
        tag = self.open_tags.pop()
        if tag == "Projection":
            if len(self.views) >= MAX_SINOGRAM_SIDE:
                self._fail(f"is past the limit of {MAX_SINOGRAM_SIDE} projections")
            self.views.append(dict(self.values))
            self.values.pop("Matrix", None)
        elif tag in _PARAMETERS or tag == "Matrix":
            self.values[tag] = self._numbers(tag, 12 if tag == "Matrix" else 1)
        elif tag == _ROOT and self.views and self.values.keys() - self.views[-1].keys():
            self._fail("ends with a value that no projection follows. Put it before them")

    def _numbers(self, tag: str, count: int) -> list[float]:
        words = "".join(self.text).split(maxsplit=count)
        try:
            numbers = [float(word) for word in words if word.isascii() and "_" not in word]
        except ValueError:
            numbers = []
        if not len(numbers) == len(words) == count or not all(abs(n) < 1e12 for n in numbers):
            self._fail(f"has a {tag} that is not {count} plain number{'s' if count > 1 else ''}")
        return numbers

    def _fail(self, what: str) -> None:
        raise LpdError(f"line {self.parser.CurrentLineNumber} {what}.")
