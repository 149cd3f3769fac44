"""A user's scan, made ready for a model: line integrals, slice by slice, and their geometry."""

import logging
from argparse import Namespace
from contextlib import ExitStack

import numpy as np

from lpd.errors import LpdError, finite_number, positive_number, whole_number
from lpd.inference import scan_geometry
from lpd.inference.stack import Array, open_stack
from lpd.inference.units import Units, tell_kind
from lpd.io.sinogram_file import open_sinogram
from lpd.methods.reconstructor import Reconstructor
from lpd.physics.forward_models import BeerLambert
from lpd.physics.geometry import Geometry
from lpd.physics.rotation_axis import estimate_axis

log = logging.getLogger(__name__)


class Scan:
    def __init__(self, args: Namespace, model: Reconstructor | None, files: ExitStack) -> None:
        file = open_sinogram(args.source, args.key, files)
        values = scan_geometry.stated_values(args, file)
        views, cells = scan_geometry.view_count(values), values.get("detector_count")
        if model and "angles" not in values:
            views, cells = model.geometry.sinogram_shape
        self.stack = stack = open_stack(file, args.layout, views, cells)
        self.numbers = _chosen_slices(args.slices, stack.slices)
        self.binning = whole_number("--bin", args.bin, most=stack.cells)

        shape = stack.views, stack.cells
        offset_is_stated = "detector_offset" in values
        if model:
            values = scan_geometry.completed_by_model(values, model.geometry, shape, self.binning)
        stored = scan_geometry.scan_geometry(values, *shape, self.binning)
        if "detector_spacing" not in values:
            log.info("No detector spacing is given, so lengths are in detector cells, not mm.")

        # An empty slice would tell nothing of the units or the axis.
        tried = {self.numbers[len(self.numbers) * k // 4] for k in (1, 2, 3)}
        self.telling = max(sorted(tried), key=lambda number: float(stack[number].std()))
        self.units = self._units(args, model)
        axis = args.axis or ("auto" if file.axis_is_unknown and not offset_is_stated else None)
        if axis is not None:
            stored = self._centred(stored, axis)
        self.views = scan_geometry.kept_views(stored, args.views)
        self.geometry = scan_geometry.reduced(stored, self.views, self.binning)

    def line_integrals(self, number: int) -> Array:
        views, cells = self.geometry.sinogram_shape
        kept = self.stack[number][self.views, : cells * self.binning]
        return self.units.line_integrals(kept.reshape(views, cells, -1).mean(2))

    def _units(self, args: Namespace, model: Reconstructor | None) -> Units:
        file, sample = self.stack.file, self.stack[self.telling]
        op = model.forward_model if model else None
        kind = args.input or file.kind or ("counts" if args.photons is not None else None)
        kind = kind or tell_kind(sample, isinstance(op, BeerLambert))
        if file.flats is not None and kind != "counts":
            raise LpdError(f"{file.path} has flat fields, so it holds counts. Leave out --input.")
        needs_photons = kind == "counts" and file.flats is None
        if needs_photons and args.photons is None:
            raise LpdError("Counts need --photons N, the count in a cell of the open beam.")
        is_pre_log = kind != "line-integrals"
        trained = (model.record.get("data", {}) | op.settings()) if model and op else {}
        photons = trained.get("photons", 1e6) if args.photons is None else args.photons
        mu = (trained.get("mu", 1.0) if is_pre_log else 1.0) if args.mu is None else args.mu
        units = Units(
            is_pre_log,
            open_beam=photons if needs_photons else 1.0,
            photons=positive_number("--photons", photons),
            mu=positive_number("--mu", mu),
        )
        units.check(sample)
        return units

    def _centred(self, geometry: Geometry, axis: str) -> Geometry:
        if axis == "auto":
            sinogram = self.units.line_integrals(self.stack[self.telling])
            column = estimate_axis(sinogram, geometry.angles, geometry.beam == "fan")
            log.info("The rotation axis is estimated at column %.2f; --axis sets it.", column)
        else:
            try:
                column = finite_number("--axis", float(axis))
            except ValueError:
                raise LpdError(f"--axis must be a column number or auto, not {axis}.") from None
        last = geometry.detector_count - 1
        if not 0 <= column <= last:
            raise LpdError(f"Column {column:g} is off the detector. Give --axis from 0 to {last}.")
        return geometry.replace(detector_offset=(last / 2 - column) * geometry.detector_spacing)


def _chosen_slices(text: str | None, count: int) -> range:
    if text is None:
        return range(count)
    try:
        bounds = [int(part) if part else None for part in text.split(":")]
        first = range(count)[bounds[0] or 0] if len(bounds) == 1 else None
        numbers = range(count)[slice(*bounds)] if first is None else range(first, first + 1)
    except (ValueError, TypeError, IndexError):
        numbers = range(0)
    if not numbers:
        raise LpdError(f"--slices {text} picks none of the {count} slices. Write N or START:STOP.")
    return numbers


def noise_level(line_integrals: Array) -> float:
    """Sigma from second differences along the detector, which hold little else but noise."""
    curvature = np.abs(np.diff(line_integrals, 2, axis=1)) / np.sqrt(6)
    estimate = 1.4826 * np.median(curvature) if curvature.size else 0
    return float(max(estimate, 0.005 * np.abs(line_integrals).mean(), 1e-12))
