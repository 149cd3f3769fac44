"""One class for each way of solving. None knows of files or flags, and all can be pickled."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from lpd.methods.layers.conv_block import use_fused_kernel
from lpd.methods.reconstructor import Reconstructor
from lpd.physics.fbp.reconstruction import fbp, fdk
from lpd.physics.forward_models import as_measured
from lpd.physics.geometry import ConeBeam, Geometry
from lpd.physics.simd.registers import WIDTH


class Slab(NamedTuple):
    first: int  # its place in the result
    slices: range  # of the volume
    rows: range  # the scan's items that it needs


@dataclass
class Solver:
    geometry: Geometry
    slab_values: int = field(default=2**26, kw_only=True)  # the most pixels or rays in a slab
    passes: int = field(default=0, kw_only=True)  # how often it projects a slab

    def plan(self, slices: range) -> list[Slab]:
        """Splits the slices that are asked for."""
        step = self.thickness()
        parts = {first: slices[first : first + step] for first in range(0, len(slices), step)}
        return [Slab(first, part, self.rows(part)) for first, part in parts.items()]

    def thickness(self) -> int:
        values = max(map(math.prod, (self.geometry.image_shape, self.geometry.sinogram_shape)))
        return min(WIDTH, max(1, self.slab_values // values))

    def rows(self, slices: range) -> range:
        return self.geometry.rows_that_see(range(min(slices), max(slices) + 1))

    def solve(self, slab: Slab, data: Tensor) -> Tensor:
        """Line integrals `(len(slab.rows), views, cells)` to images `(len(slab.slices), y, x)`."""
        raise NotImplementedError


@dataclass
class Fbp(Solver):
    truncated: bool
    filter: str
    cutoff: float

    def solve(self, slab: Slab, data: Tensor) -> Tensor:
        return fbp(data, self.geometry, self.filter, self.cutoff, truncated=self.truncated)


class Fdk(Fbp):
    geometry: ConeBeam

    def thickness(self) -> int:
        return 64

    def solve(self, slab: Slab, data: Tensor) -> Tensor:
        span, settings = range(min(slab.slices), max(slab.slices) + 1), (self.filter, self.cutoff)
        images = fdk(data, self.geometry, span, *settings, self.truncated, slab.rows.start)
        return images[[number - span.start for number in slab.slices]]


@dataclass
class SliceBySlice(Solver):
    """TV or a network, which `build(geometry=...)` makes in the process that solves."""

    build: Callable[..., Reconstructor]
    bfloat16: bool = False
    _model: Reconstructor | None = None

    def solve(self, slab: Slab, data: Tensor) -> Tensor:
        model = self._model = self._model or self.build(geometry=self.geometry).to(data.device)
        is_fused = self.bfloat16 and data.is_cpu and use_fused_kernel(model.method)
        with torch.autocast("cpu", enabled=is_fused):
            images: Tensor = model(as_measured(model.forward_model, data))
        return images


class WholeCone(SliceBySlice):
    def thickness(self) -> int:
        return self.geometry.image_shape[0]

    def rows(self, slices: range) -> range:
        return range(self.geometry.sinogram_shape[0])

    def solve(self, slab: Slab, data: Tensor) -> Tensor:
        return super().solve(slab, data)[list(slab.slices)]
