"""How the detector stood on an orbit that is no upright circle.

The axis is estimated as for a circle. What is easily stated the wrong way round is tried both ways:
the data decide what a file leaves open, and contradict the user in a note.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from lpd.common.array_type import Array
from lpd.common.errors import LpdError
from lpd.physics.geometry import VolumeBeam
from lpd.scans.calibration import axis_line, orbit_axis
from lpd.scans.calibration.misfit import misfit
from lpd.scans.calibration.placement import Known
from lpd.scans.chain import Chain
from lpd.scans.description import Description
from lpd.scans.frames.alignment import Alignment
from lpd.scans.geometry import axis_column, centred, reduced, turning_the_other_way
from lpd.scans.notes import Doubt
from lpd.scans.rays import about_its_middle, stored_rays
from lpd.scans.steps import Axis, Step

_BANDS, _MOST_VIEWS = 32, 1440
_CLEARLY = 0.8  # Another orbit must leave less than this share of the stated one's misfit.
_GOOD = 0.02  # No other is tried if the stated orbit leaves less than this.
_BAD = 0.3
_OTHER_SIZES = 0.8, 1.25
_FLIPS = {
    "order": "the views in reverse order",
    "cells": "the step to the next cell negated",
    "rows": "the step to the next row negated",
}


class _Variant(NamedTuple):
    rays: VolumeBeam
    changes: dict[str, str]  # what differs from the stated orbit, and how to say that
    column: float = 0.0
    is_sure: bool = False  # of the column
    misfit: float = math.inf


class OrbitPlacement:
    """Finds the orbit's signs and its axis, from a `chain` that gives line integrals."""

    def __init__(self, chain: Chain, scan: Description, rays: VolumeBeam, known: Known) -> None:
        self.chain, self.scan, self.known, self.options = chain, scan, known, scan.options
        self.frames = chain.source.frames
        self.notes: list[str] = []
        self.is_reversed = self.options.direction == "reverse"
        if self.is_reversed and "vectors" in scan.values:
            raise LpdError("The geometry has a vector for each view, so leave out --direction.")
        stated = self._at_the_stated_axis(turning_the_other_way(rays) if self.is_reversed else rays)
        self.axis = self._axis(axis_column(stated))
        self.views, self.band, self.bands = self._read_bands(stated)
        chosen = self._chosen(stated)
        if "direction" in chosen.changes:
            self.is_reversed = not self.is_reversed
        self.axis = self._axis(self._column(chosen))
        self.rays = centred(chosen.rays, self.axis.column)

    def steps(self) -> list[Step]:
        stack = self.chain.source.stack
        return Alignment(
            self.axis, self.known.shifts, (stack.slices, stack.cells), self._aspect
        ).steps()

    def record(self) -> dict[str, Any]:
        applied: dict[str, Any] = {}
        if self.is_reversed:
            applied["direction"] = "reverse"
        if self.options.number("roll"):
            applied["roll"] = self.options.number("roll")
        if self.known.shifts.any():
            applied["shifts"] = self.known.shifts.round(4).tolist()
        return applied

    @property
    def _aspect(self) -> float:
        return self.known.row_spacing / self.known.rays.detector_spacing

    def _axis(self, column: float) -> Axis:
        tilt = math.tan(math.radians(self.options.number("roll") or 0)) * self._aspect
        return Axis(column, (self.chain.source.stack.slices - 1) / 2, round(tilt, 6))

    def _at_the_stated_axis(self, rays: VolumeBeam) -> VolumeBeam:
        column = self.options.axis_column()
        last = rays.detector_count - 1
        if column is not None and not 0 <= column <= last:
            raise LpdError(f"Column {column:g} is off the detector. Give --axis from 0 to {last}.")
        return rays if column is None else centred(rays, column)

    def _read_bands(self, rays: VolumeBeam) -> tuple[slice, int, Array]:
        """Some views, about two turns of a helix; and their means over bands of so many rows."""
        chain = self.chain.then(*self.steps())
        pieces = self.chain.pieces
        first = max(min(pieces.index(chain.sampled_piece), len(pieces) - 2), 0)
        last = min(first + 1, len(pieces) - 1)
        span = range(len(rays.angles))[pieces[first].start : pieces[last].stop]
        step = math.ceil(len(span) / _MOST_VIEWS)
        band = math.ceil(rays.detector_rows / _BANDS)
        bands = np.zeros((rays.detector_rows // band, len(span[::step]), rays.detector_count), "f")
        chain.source.unpack(range(rays.detector_rows))
        for row in chain.rows(range(len(bands) * band), slice(span.start, span.stop)):
            bands[row.number // band] += row.values[::step] / band
        return slice(span.start, span.stop, step), band, bands

    def _tried(self, variant: _Variant) -> _Variant:
        """The variant with its axis and its misfit."""
        rays = reduced(variant.rays, self.views, 1, self.band)
        column = axis_column(variant.rays)
        is_sure = False
        if "vectors" not in self.scan.values or self.known.axis == "unknown":
            column, is_sure = orbit_axis.estimate(self.bands, rays)
        if is_sure or self.known.axis == "unknown":
            rays = centred(rays, column)
        return variant._replace(column=column, is_sure=is_sure, misfit=misfit(self.bands, rays))

    def _chosen(self, rays: VolumeBeam) -> _Variant:
        """The best variant among those that nobody ruled out. A better one gets a note."""
        stated = self._tried(_Variant(rays, {}))
        if stated.misfit < _GOOD:
            return stated
        others = self._other_vectors(rays) if "vectors" in self.scan.values else self._other_signs()
        tried = [stated, *map(self._tried, others)]
        free = set(self.frames.unsure_signs)
        if self.options.direction == "auto" or (
            self.frames.direction_is_unknown and not self.options.direction
        ):
            free.add("direction")
        allowed = [variant for variant in tried if variant.changes.keys() <= free]
        chosen = next(iter(_clearly_better(stated, allowed)), stated)
        if chosen is not stated:
            what = " and the ".join(chosen.changes).replace("heights", "stage's rise")
            self.notes.append(f"By the data, the {what} is the other way than the file's.")
        better = _clearly_better(chosen, tried)
        better = better or _clearly_better(chosen, map(self._tried, self._other_sizes(chosen)))
        if better:
            self.notes.append(_doubt(chosen, better))
        elif _BAD < chosen.misfit < math.inf:
            text = f"The orbit leaves {chosen.misfit:.0%} of the data unexplained."
            advice = "Check the angles, which must run on over all turns, and the distances."
            self.notes.append(Doubt(f"{text} {advice}"))
        return chosen

    def _with(self, is_turned: bool, **changes: Any) -> VolumeBeam:
        """The stated orbit with other values."""
        values = {key: value for key, value in self.scan.values.items() if key != "whole"}
        rays: Any = stored_rays(values | changes, *self.chain.source.stack.data.shape)
        if len(self.chain.views) < len(rays.angles):
            rays = about_its_middle(rays.views(self.chain.views))
        is_reversed = is_turned != self.is_reversed
        return self._at_the_stated_axis(turning_the_other_way(rays) if is_reversed else rays)

    def _other_signs(self) -> Iterator[_Variant]:
        values = self.scan.values
        keys = [key for key in ("feed", "heights", "tilt", "slant") if np.any(values.get(key, 0))]
        if self.known.rays.is_divergent:
            keys.append("direction")
        for count in range(1, len(keys) + 1):
            for flipped in itertools.combinations(keys, count):
                changes = {key: -values[key] for key in flipped if key != "direction"}
                said = {key: _flag(key, value) for key, value in changes.items()}
                if "direction" in flipped:
                    said["direction"] = (
                        f"--direction {'forward' if self.is_reversed else 'reverse'}"
                    )
                yield _Variant(self._with("direction" in flipped, **changes), said)

    def _other_sizes(self, chosen: _Variant) -> Iterator[_Variant]:
        keys = [key for key in ("feed", "tilt") if self.scan.values.get(key)]
        signed = {key: self.scan.values[key] * (-1 if key in chosen.changes else 1) for key in keys}
        for key, factor in itertools.product(keys, _OTHER_SIZES):
            size = float(f"{signed[key] * factor:.3g}")
            try:
                rays = self._with("direction" in chosen.changes, **signed | {key: size})
            except LpdError:  # It is out of range.
                continue
            yield _Variant(rays, {key: _flag(key, size)})

    def _other_vectors(self, rays: VolumeBeam) -> Iterator[_Variant]:
        for count in range(1, len(_FLIPS) + 1):
            for flips in reversed(list(itertools.combinations(_FLIPS, count))):
                vectors = rays.orbit.flipped(cells="cells" in flips, rows="rows" in flips).vectors
                changed = rays.replace(vectors=vectors[::-1] if "order" in flips else vectors)
                yield _Variant(changed, {flip: _FLIPS[flip] for flip in flips})

    def _column(self, chosen: _Variant) -> float:
        stated = axis_column(chosen.rays)
        status = self.known.axis
        if status in ("given", "assumed"):
            found = chosen.column if chosen.is_sure else None
            self.notes += axis_line.doubts(found, stated, self.known.rays, status == "given")
            return stated
        is_kept = status == "likely" and not chosen.is_sure
        column = stated if is_kept or abs(chosen.column - stated) < 0.06 else chosen.column
        self.notes.append(axis_line.estimate_note(column, chosen.is_sure))
        return column


def _clearly_better(stated: _Variant, others: Iterable[_Variant]) -> list[_Variant]:
    """The variants that fit best with the fewest changes. Mirror images tie."""
    better = [variant for variant in others if variant.misfit < _CLEARLY * stated.misfit]
    least = min((variant.misfit for variant in better), default=0)
    best = [variant for variant in better if variant.misfit <= 1.15 * least]
    return [variant for variant in best if len(variant.changes) == len(best[0].changes)]


def _doubt(chosen: _Variant, better: list[_Variant]) -> Doubt:
    joint = " and " if better[0].changes.keys() & _FLIPS.keys() else " "
    ways = [joint.join(filter(None, variant.changes.values())) for variant in better]
    text = (
        f"The orbit leaves {chosen.misfit:.0%} of the data unexplained, so the volume will be "
        f"blurred. Only {better[0].misfit:.0%} is left with {', or with '.join(ways)}"
    )
    return Doubt(text, ways[0]) if "--" in ways[0] else Doubt(f"{text}.")


def _flag(key: str, value: Any) -> str:
    return "" if key == "heights" else f"--{key} {value:g}"
