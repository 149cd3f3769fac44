"""One class for each way of solving. None knows of files or flags, and all can be pickled."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from lpd.inference.detail import with_detail
from lpd.methods.layers.conv_block import use_fused_kernel
from lpd.methods.reconstructor import Reconstructor
from lpd.physics.fbp.reconstruction import fbp, fdk
from lpd.physics.forward_models import as_measured
from lpd.physics.geometry import ConeBeam, Geometry
from lpd.physics.projectors.choice import resolve_backend
from lpd.physics.ray_transform import RayTransform
from lpd.physics.simd.registers import WIDTH


class Slab(NamedTuple):
    first: int  # its place in the result
    slices: range  # of the volume
    rows: range  # the scan's items that it needs


class Cost(NamedTuple):
    """What a method takes. benchmarks/slab_memory.py measures the bytes."""

    voxel_bytes: float
    ray_bytes: float
    passes: int  # how often it projects a slab
    slab_values: int  # the pixels or rays in a slab that keep it busy


@dataclass
class Solver:
    geometry: Geometry
    cost: Cost
    truncated: bool  # The object is wider than the detector.
    thickness: int = field(default=0, kw_only=True)  # the most slices that it holds at once

    def __post_init__(self) -> None:
        self.thickness = max(self.thickness or self.usual_thickness(), self.least_thickness())

    def usual_thickness(self) -> int:
        values = max(map(math.prod, (self.geometry.image_shape, self.geometry.sinogram_shape)))
        return min(WIDTH, self.cost.slab_values // values)

    def least_thickness(self) -> int:
        return 1

    def plan(self, slices: range) -> list[Slab]:
        """Splits the slices that are asked for."""
        step = self.thickness
        parts = {first: slices[first : first + step] for first in range(0, len(slices), step)}
        return [Slab(first, part, self.rows(part)) for first, part in parts.items()]

    def rows(self, slices: range) -> range:
        return self.geometry.rows_that_see(span(slices))

    def held(self, slab: Slab) -> int:
        """How many slices are solved for this slab's sake."""
        return len(slab.rows)

    def memory(self, slab: Slab) -> float:
        """In bytes, at the peak."""
        voxels = self.held(slab) * math.prod(self.geometry.image_shape[-2:])
        rays = len(slab.rows) * math.prod(self.geometry.sinogram_shape[-2:])
        return voxels * self.cost.voxel_bytes + rays * self.cost.ray_bytes

    def thinner(self) -> Self | None:
        if self.thickness <= self.least_thickness():
            return None
        return replace(self, thickness=self.thickness // 2)

    def within(self, room: float, slices: range) -> Self:
        """With slabs that fit in `room` bytes, or else with the thinnest."""
        solver = self
        while max(map(solver.memory, solver.plan(slices))) > room and (thinner := solver.thinner()):
            solver = thinner
        return solver

    def operator(self, device: torch.device) -> str:
        return "native"

    def solve(self, slab: Slab, data: Tensor) -> Tensor:
        """Line integrals `(len(slab.rows), views, cells)` to images `(len(slab.slices), y, x)`."""
        raise NotImplementedError


@dataclass
class Fbp(Solver):
    filter: str
    cutoff: float

    def solve(self, slab: Slab, data: Tensor) -> Tensor:
        return fbp(data, self.geometry, self.filter, self.cutoff, truncated=self.truncated)


class Fdk(Fbp):
    geometry: ConeBeam

    def usual_thickness(self) -> int:
        return 64

    def held(self, slab: Slab) -> int:
        return len(span(slab.slices))

    def solve(self, slab: Slab, data: Tensor) -> Tensor:
        own, settings = span(slab.slices), (self.filter, self.cutoff, self.truncated)
        return picked(fdk(data, self.geometry, own, *settings, slab.rows.start), own, slab.slices)


@dataclass
class SliceBySlice(Solver):
    """TV or a network, which `build(geometry=..., backend=...)` makes where it is needed."""

    build: Callable[..., Reconstructor]
    backend: str = "auto"
    bfloat16: bool = False
    keep_detail: float = 0.0
    _model: Reconstructor | None = field(default=None, init=False, repr=False)

    def operator(self, device: torch.device) -> str:
        return resolve_backend(self.backend, device, self.geometry)

    def solve(self, slab: Slab, data: Tensor) -> Tensor:
        return self.detailed(self.solved(self.geometry, data), self.geometry, data)

    def solved(self, geometry: Geometry, data: Tensor) -> Tensor:
        if self._model is None or self._model.geometry != geometry:
            self._model = self.build(geometry=geometry, backend=self.backend).to(data.device)
        is_fused = self.bfloat16 and data.is_cpu and use_fused_kernel(self._model.method)
        with torch.autocast("cpu", enabled=is_fused):
            images: Tensor = self._model(as_measured(self._model.forward_model, data))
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
        wanted = max(min(4 * WIDTH, self.cost.slab_values // values), 4 * self.overlap)
        return math.ceil(wanted / WIDTH) * WIDTH  # The projector takes that many at once.

    def least_thickness(self) -> int:
        return max(3 * self.overlap, 2)

    def plan(self, slices: range) -> list[Slab]:
        slabs, start = [], slices.start
        while start < slices.stop:
            low = max(start - self.overlap, 0)
            high = min(low + self.thickness, self.count, slices.stop + self.overlap)
            stop = min(high if high == self.count else high - self.overlap, slices.stop)
            slabs.append(Slab(start - slices.start, range(start, stop), range(low, high)))
            start = stop
        return slabs

    def solve(self, slab: Slab, data: Tensor) -> Tensor:
        images = self.solved(self.geometry.stacked(len(data), self.spacing), data)
        images, data = (picked(each, slab.rows, slab.slices) for each in (images, data))
        return self.detailed(images, self.geometry, data)


class WholeCone(SliceBySlice):
    def least_thickness(self) -> int:
        return self.geometry.image_shape[0]

    def rows(self, slices: range) -> range:
        return range(self.geometry.sinogram_shape[0])

    def held(self, slab: Slab) -> int:
        return self.thickness

    def solve(self, slab: Slab, data: Tensor) -> Tensor:
        return super().solve(slab, data)[list(slab.slices)]


def span(slices: range) -> range:
    return range(min(slices), max(slices) + 1)


def picked(images: Tensor, held: range, wanted: range) -> Tensor:
    """Of the slices or rows `held`, those `wanted`."""
    if wanted.step == 1:
        return images[wanted.start - held.start : wanted.stop - held.start]
    return images[[number - held.start for number in wanted]]
