"""Other ways to read a scan than the one that was stated or assumed."""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from lpd.common.array_type import Array
from lpd.ct.geometry import Geometry
from lpd.ct.scans.description import Description
from lpd.ct.scans.geometry import turning_the_other_way
from lpd.ct.scans.rays import about_its_middle, stored_rays
from lpd.ct.scans.readers.frames import Frames

_ARCS = 360, 180, 270, 220, 120, 90  # degrees
_PITCHES = 0.25, 0.45, 0.75, 1.2
_WIDE_CONE = np.radians(2)  # from the mid-plane
_FLIPS = {
    "order": "the views in reverse order",
    "cells": "the step to the next cell negated",
    "rows": "the step to the next row negated",
}


class Reading(NamedTuple):
    """How it differs from what was stated. `values` are as in `stated.py`."""

    what: str = ""
    flags: str = ""
    values: dict[str, Any] = {}  # noqa: RUF012
    is_stated: bool = True  # It contradicts the user or the file.
    is_reversed: bool = False
    flips: tuple[str, ...] = ()  # of the vectors
    data: str = ""  # `transposed`, `shifted back` or `one turn`
    sized: tuple[str, float] | None = None  # a number that may be refined: arc, feed or tilt

    def joined(self, other: "Reading") -> "Reading":
        return Reading(
            f"{self.what} and {other.what}",
            f"{self.flags} {other.flags}".strip(),
            self.values | other.values,
            self.is_stated or other.is_stated,
            self.is_reversed != other.is_reversed,
            self.flips + other.flips,
            self.data or other.data,
        )


class Readings:
    """`rays` are the scan's as stated, of the file's `views` that are in use."""

    def __init__(self, scan: Description, frames: Frames, rays: Geometry, views: Array) -> None:
        self.scan, self.options, self.values = scan, scan.options, scan.values
        self.frames, self.rays, self.views = frames, rays, views
        self.count = scan.shape[1]
        self.has_vectors = "vectors" in self.values
        self.can_change = self.values.get("beam", "parallel") in ("parallel", "fan", "cone")
        self.angles = self._stored({}).angles if self.can_change else rays.angles
        steps = np.diff(self.angles)
        self.is_even = len(steps) > 2 and np.ptp(steps) < 0.2 * abs(steps.mean())
        self.arc = abs(np.degrees(steps.mean())) * self.count if self.is_even else 0.0

    def rays_of(self, reading: Reading) -> Geometry:
        rays: Any = self.rays
        if reading.values:
            rays = self._stored(reading.values)
            if len(self.views) < self.count:
                rays = rays.views(self.views)
                rays = about_its_middle(rays) if rays.rays_cross_slices else rays
        if reading.flips:
            flipped = rays.orbit.flipped(
                cells="cells" in reading.flips, rows="rows" in reading.flips
            )
            rays = rays.replace(vectors=flipped.vectors[:: -1 if "order" in reading.flips else 1])
        return turning_the_other_way(rays) if reading.is_reversed else rays

    def likely(self) -> Iterator[Reading]:
        """Those that may be right although the stated one fits too."""
        if not self.can_change:
            return
        for what, angles in self.frames.other_angles.items():
            yield Reading(what, values={"angles": np.radians(angles)}, is_stated=False)
        numbers = self.frames.numbers
        if numbers is not None and self.is_even:
            shares = (numbers - numbers[0]) / np.ptp(numbers)
            angles = self.angles[0] + shares * (self.angles[-1] - self.angles[0])
            what = "frames missing where the files' numbers skip"
            yield Reading(what, values={"angles": angles}, is_stated=False)
        if not self.rays.travels:
            arcs = {360, 180, min(round(2 * self.arc), 360)}
            yield from (self.sized("arc", arc) for arc in arcs if 0 < self.arc < 0.9 * arc)

    def others(self, has_frames: bool) -> Iterator[Reading]:
        """With `has_frames`, the coarse copy holds the whole detector, and not a few rows."""
        signs = list(self._signs())
        for count in range(1, min(len(signs), 3) + 1):
            for first, *rest in itertools.combinations(signs, count):
                for other in rest:
                    first = first.joined(other)
                yield first
        if self.can_change:
            yield from self._other_angles()
            yield from self._other_orbits() if has_frames else ()

    def sized(self, key: str, size: float) -> Reading:
        size = float(f"{size:.3g}")
        if key != "arc":
            return Reading(
                f"a {key} of about {size:g}", f"--{key} {size:g}", {key: size}, sized=(key, size)
            )
        angles = self.angles[0] + (self.angles - self.angles[0]) * size / self.arc
        what = f"angles over about {size:g} degrees, not {self.arc:.0f}"
        return Reading(what, _angles_flag(angles), {"angles": angles}, sized=(key, size))

    def _stored(self, changes: dict[str, Any]) -> Geometry:
        values = {key: value for key, value in self.values.items() if key != "whole"}
        return stored_rays(values | changes, *self.scan.shape)

    def _signs(self) -> Iterator[Reading]:
        unsure = self.frames.unsure_signs
        if self.has_vectors:
            yield from (Reading(what, flips=(flip,)) for flip, what in _FLIPS.items())
        elif self.rays.is_divergent or self.scan.is_off_the_circle:
            yield other_direction(self.scan, self.frames)
        for key in ("feed", "tilt", "slant"):
            if self.values.get(key):
                size = -self.values[key]
                what = f"the other sign of the {key}"
                yield Reading(what, f"--{key} {size:g}", {key: size}, key not in unsure)
        if "heights" in self.values:
            heights = {"heights": -self.values["heights"]}
            yield Reading("the stage rising the other way", "", heights, "heights" not in unsure)
        if np.ptp(self.scan.shifts[:, 1]) > 0.5:
            what = "the sideways shifts negated"
            yield Reading(what, is_stated="shifts" not in unsure, data="shifted back")

    def _other_angles(self) -> Iterator[Reading]:
        angles = self.angles
        if self.is_even and not self.rays.travels:
            arcs = {*_ARCS, round(self.arc * 2), round(self.arc / 2)}
            yield from (self.sized("arc", arc) for arc in arcs if abs(arc / self.arc - 1) > 0.1)
        if np.abs(angles).max() < 200:
            is_stated = bool(self.options.angle_unit or self.frames.angle_unit)
            as_radians = {"angles": np.degrees(angles)}
            yield Reading("the angles in radians", "--angle-unit radians", as_radians, is_stated)
        if np.ptp(np.sign(np.diff(angles))) == 2:
            ordered = np.sort(angles)
            flags = _angles_flag(ordered) if np.ptp(np.diff(ordered)) < 0.01 else ""
            yield Reading("the angles sorted", flags, {"angles": ordered})
        for first in (0, 1) if self.is_even and self.count > 11 else ():
            order = np.argsort(np.arange(first, first + self.count).astype(str))
            what = f"frames that were sorted as text, from number {first}: 1, 10, 11, ... 2, 20"
            yield Reading(what, values={"angles": angles[order]})
        if self.turns > 1.5 and not self.rays.travels:
            per_turn = round(len(self.views) / self.turns)
            flags = f"--view-range {self.views[0]}:{self.views[per_turn]}"
            yield Reading("one turn alone, as if the object changed", flags, data="one turn")

    def _other_orbits(self) -> Iterator[Reading]:
        rows = self.scan.shape[0]
        for key in ("feed", "tilt"):
            for factor in (0.75, 1.3, -0.75, -1.3) if self.values.get(key) else ():
                yield self.sized(key, factor * self.values[key])
        height = rows * self.scan.row_spacing / self.rays.magnification
        if self.turns > 1.5 and not self.rays.travels:
            yield from (self.sized("feed", s * p * height) for p in _PITCHES for s in (1, -1))
        half_angle = self.rays.fan_angles(np.array((rows - 1) / 2 * self.scan.row_spacing))
        if half_angle >= _WIDE_CONE and not self.rays.rays_cross_slices:
            yield Reading("the rows as those of one cone", "--beam cone", {"beam": "cone"})
        if isinstance(self.values["angles"], slice) and self.scan.layout in ("asd", "sad"):
            other = "sad" if self.scan.layout == "asd" else "asd"
            what = "sinograms" if other == "sad" else "frames"
            yield Reading(f"the images as {what}", f"--layout {other}", data="transposed")

    @property
    def turns(self) -> float:
        steps = np.abs(np.diff(np.unwrap(self.rays.angles)))
        return float(steps.sum() / (2 * math.pi)) if len(steps) and np.median(steps) < 0.5 else 0.0


def other_direction(scan: Description, frames: Frames) -> Reading:
    wanted = scan.options.direction
    # On a circle, angles say how far the stage turns. Few users know which way lpd counts that.
    is_open = frames.direction_is_unknown or not (scan.is_off_the_circle or scan.options.geometry)
    is_free = wanted == "auto" or (is_open and not wanted)
    flags = f"--direction {'forward' if wanted == 'reverse' else 'reverse'}"
    return Reading("the opposite direction of rotation", flags, {}, not is_free, is_reversed=True)


def _angles_flag(radians: Array) -> str:
    first, last = np.degrees(radians[[0, -1]]).round(4) + 0.0
    return f"--angles={first:g}:{last:g}"
