"""One class for each way of solving. None knows of files or flags, and all can be pickled."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from lpd.common.errors import Diverged
from lpd.core.cost import Cost
from lpd.core.reconstructor import Reconstructor
from lpd.ct.extent import cropped, lengths_in_plate
from lpd.ct.fbp.reconstruction import fbp
from lpd.ct.fbp.volumes import needed_for
from lpd.ct.forward_models import Linear, as_measured
from lpd.ct.geometry import Geometry, VolumeBeam
from lpd.ct.inference.detail import with_detail
from lpd.ct.methods.general.tiles import TILE_VOXELS
from lpd.ct.projectors.choice import resolve_backend
from lpd.ct.ray_transform import RayTransform
from lpd.ct.surroundings import without_surroundings
from lpd.networks.conv_block import use_fused_kernel
from lpd.simd.registers import WIDTH

_THINNEST = 16  # slices, unless memory is short: thinner slabs would be mostly overlap


class Slab(NamedTuple):
    first: int  # its place in the result
    slices: range  # of the volume
    rows: range  # the scan's items that it needs
    views: range  # all of them, unless the scan travels along its axis


@dataclass
class Solver:
    geometry: Geometry
    cost: Cost
    truncated: bool  # The object is wider than the detector.
    thickness: int = field(default=0, kw_only=True)  # the most slices that it holds at once
    # How far past each side of the image the object reaches, in shares of the image.
    widening: float = field(default=0.0, kw_only=True)

    def __post_init__(self) -> None:
        self.thickness = max(self.thickness or self.usual_thickness(), self.least_thickness())

    @cached_property
    def wide(self) -> Any:
        """The geometry, on a grid that holds the object."""
        *slices, rows, columns = self.geometry.image_shape
        margin = 2 * round(self.widening * max(rows, columns))
        return self.geometry.replace(image_shape=(*slices, rows + margin, columns + margin))

    def usual_thickness(self) -> int:
        values = max(map(math.prod, (self.geometry.image_shape, self.geometry.sinogram_shape)))
        return min(WIDTH, self.cost.slab_values // values)

    def least_thickness(self) -> int:
        return 1

    def plan(self, slices: range) -> list[Slab]:
        """Splits the slices that are asked for."""
        step = self.thickness
        parts = {first: slices[first : first + step] for first in range(0, len(slices), step)}
        return [Slab(first, part, *self.needs(part)) for first, part in parts.items()]

    def needs(self, slices: range) -> tuple[range, range]:
        """The rows and the views that these slices are solved from."""
        return span(slices), self.every_view

    @property
    def every_view(self) -> range:
        return range(len(self.geometry.angles))

    def held(self, slab: Slab) -> int:
        """How many slices are solved for this slab's sake."""
        return len(slab.rows)

    def grid(self, slab: Slab) -> Geometry:
        """What an iterative method works on."""
        grid: Geometry = self.wide if self.wide.is_volume else self.wide.stacked(len(slab.rows))
        return grid

    def memory(self, slab: Slab) -> float:
        """The bytes that solving the slab takes at its peak."""
        voxels = self.held(slab) * math.prod(self.wide.image_shape[-2:])
        rays = len(slab.rows) * len(slab.views) * self.geometry.detector_count
        tile = min(voxels, TILE_VOXELS) * self.cost.tile_bytes
        return voxels * self.cost.voxel_bytes + rays * self.cost.ray_bytes + tile

    def thinner(self, share: float = 0.5) -> Self | None:
        if self.thickness <= self.least_thickness():
            return None
        return replace(self, thickness=int(self.thickness * share))

    def within(self, room: float, slices: range) -> Self:
        """The solver with slabs that fit in `room` bytes, or else with the thinnest."""
        solver = self
        while solver.peak(slices) > room and (thinner := solver.thinner(0.85)):
            solver = thinner
        return solver

    def peak(self, slices: range) -> float:
        return max(map(self.memory, self.plan(slices)))

    def remarks(self, slabs: list[Slab]) -> list[str]:
        return []

    def operator(self, device: torch.device) -> str:
        return "native"

    def solve(self, slab: Slab, data: Tensor) -> Tensor:
        """Line integrals of the slab's `(rows, views, cells)` to images `(slices, y, x)`."""
        raise NotImplementedError


@dataclass
class Fbp(Solver):
    filter: str
    cutoff: float

    def solve(self, slab: Slab, data: Tensor) -> Tensor:
        return fbp(data, self.geometry, self.filter, self.cutoff, truncated=self.truncated)


class VolumeFbp(Fbp):
    geometry: VolumeBeam

    def usual_thickness(self) -> int:
        return 64

    def needs(self, slices: range) -> tuple[range, range]:
        return needed_for(self.geometry, slices)

    def held(self, slab: Slab) -> int:
        return len(span(slab.slices))

    def memory(self, slab: Slab) -> float:
        is_resampled = self.geometry.travels or not self.geometry.orbit.is_upright
        return super().memory(slab) * (2 if is_resampled else 1)

    def solve(self, slab: Slab, data: Tensor) -> Tensor:
        held = span(slab.slices)
        part = self.geometry.part(held, slab.rows, slab.views)
        density = 0.0
        if self.truncated and self.geometry.is_tilted:  # No filter passes an even plate.
            thickness = self.geometry.image_shape[0] * self.geometry.pixel_size
            lengths = torch.from_numpy(lengths_in_plate(part, thickness)).to(data)
            density = float((data * lengths).sum() / lengths.square().sum())
            data = data - density * lengths
        images = fbp(data, part, self.filter, self.cutoff, truncated=self.truncated)
        return picked(images + density if density else images, held, slab.slices)


@dataclass
class SliceBySlice(Solver):
    """A method or a network, which `build(geometry=..., backend=...)` makes where it is needed."""

    build: Callable[..., Reconstructor]
    backend: str = "auto"
    fits_any_geometry: bool = True
    needs_exact_transpose: bool = False
    bfloat16: bool = False
    keep_detail: float = 0.0
    _model: Reconstructor | None = field(default=None, init=False, repr=False)

    def operator(self, device: torch.device) -> str:
        return resolve_backend(self.backend, device, self.geometry, self.needs_exact_transpose)

    def solve(self, slab: Slab, data: Tensor) -> Tensor:
        return self.detailed(self.solved(self.geometry, data), self.geometry, data)

    def within_grid(self, data: Tensor) -> Tensor:
        """Adjoining rows, without what lies beyond the `wide` grid."""
        return without_surroundings(data, self.geometry) if self.widening else data

    def solved(self, geometry: Geometry, data: Tensor, may_grow: bool = True) -> Tensor:
        if self._model is None or self._model.geometry != geometry:
            self._model = self.build(geometry=geometry, backend=self.backend).to(data.device)
        op = self._model.forward_model
        if not may_grow:
            op = Linear(geometry, self.backend)
            op.may_grow = False
        is_fused = self.bfloat16 and data.is_cpu and use_fused_kernel(self._model.method)
        with torch.autocast("cpu", enabled=is_fused), warnings.catch_warnings():
            warnings.simplefilter("error", Diverged)
            images: Tensor = self._model(as_measured(op, data), op)
        return images

    def detailed(self, images: Tensor, geometry: Geometry, data: Tensor) -> Tensor:
        ray = RayTransform(geometry, self.backend)
        return with_detail(images, data, ray, self.keep_detail, self.truncated)


@dataclass(kw_only=True)
class WithNeighbours(SliceBySlice):
    """A stack of `count` slices in slabs that overlap. Each keeps its middle."""

    count: int
    spacing: float
    overlap: int

    def usual_thickness(self) -> int:
        values = max(map(math.prod, (self.geometry.image_shape, self.geometry.sinogram_shape)))
        wanted = max(min(4 * WIDTH, self.cost.slab_values // values), 4 * self.overlap, _THINNEST)
        return math.ceil(wanted / WIDTH) * WIDTH  # The projector takes that many at once.

    def least_thickness(self) -> int:
        return max(3 * self.overlap, 2)

    def plan(self, slices: range) -> list[Slab]:
        slabs, start = [], slices.start
        while start < slices.stop:
            low = max(start - self.overlap, 0)
            high = min(low + self.thickness, self.count, slices.stop + self.overlap)
            stop = min(high if high == self.count else high - self.overlap, slices.stop)
            needs = range(low, high), self.every_view
            slabs.append(Slab(start - slices.start, range(start, stop), *needs))
            start = stop
        return slabs

    def solve(self, slab: Slab, data: Tensor) -> Tensor:
        images = self.solved(self.wide.stacked(len(data), self.spacing), self.within_grid(data))
        images = cropped(images, self.geometry.image_shape)
        images, data = (picked(each, slab.rows, slab.slices) for each in (images, data))
        return self.detailed(images, self.geometry, data)


class WholeCone(SliceBySlice):
    """Solves a cone at once, for a network that was trained for this very geometry."""

    def least_thickness(self) -> int:
        return self.geometry.image_shape[0]

    def needs(self, slices: range) -> tuple[range, range]:
        return range(self.geometry.sinogram_shape[0]), self.every_view

    def held(self, slab: Slab) -> int:
        return self.thickness

    def solve(self, slab: Slab, data: Tensor) -> Tensor:
        return super().solve(slab, data)[list(slab.slices)]


def span(slices: range) -> range:
    return range(min(slices), max(slices) + 1)


def picked(images: Tensor, held: range, wanted: range) -> Tensor:
    """The `wanted` slices or rows, from `images` that hold those numbered `held`."""
    if wanted.step == 1:
        return images[wanted.start - held.start : wanted.stop - held.start]
    return images[[number - held.start for number in wanted]]
