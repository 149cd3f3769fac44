"""The CPU projector. Vectors hold either a slice's mirror images or a stack's slices."""

from collections.abc import Iterator
from functools import cached_property

from torch import Tensor

from lpd.ct.geometry import Geometry, crosses_slices
from lpd.ct.projectors import Projector
from lpd.ct.projectors.columns import ColumnProjector, has_shared_paths
from lpd.ct.projectors.mirrored import MirroredProjector
from lpd.ct.projectors.oblique import ObliqueProjector
from lpd.ct.projectors.stack import StackedProjector
from lpd.simd.registers import WIDTH
from lpd.simd.threads import follow_torch_threads

# What a ray through 16 slices costs, in traces through eight mirror images.
_STACKED_COST = 2.2


def native_projector(geometry: Geometry) -> Projector:
    if not crosses_slices(geometry):
        return NativeProjector(geometry)
    if has_shared_paths(geometry.orbit):
        return ColumnProjector(geometry)
    return ObliqueProjector(geometry)


class NativeProjector:
    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry

    @cached_property
    def mirrored(self) -> MirroredProjector:
        return MirroredProjector(self.geometry)

    @cached_property
    def stacked(self) -> StackedProjector:
        return StackedProjector(self.geometry)

    def project(self, images: Tensor) -> Tensor:
        source = images.cpu().contiguous()
        sinograms = source.new_zeros(len(source), *self.geometry.sinogram_shape)
        for projector, part in self._shares(len(source)):
            projector.project(source[part], sinograms[part])
        return sinograms.to(images.device)

    def backproject(self, sinograms: Tensor) -> Tensor:
        source = sinograms.cpu().contiguous()
        images = source.new_zeros(len(source), *self.geometry.image_shape)
        for projector, part in self._shares(len(source)):
            projector.backproject(source[part], images[part])
        return images.to(sinograms.device)

    def _shares(self, count: int) -> Iterator[tuple[MirroredProjector | StackedProjector, slice]]:
        follow_torch_threads()
        for first in range(0, count, WIDTH):
            size = min(WIDTH, count - first)
            is_stack = size == WIDTH or size * self.mirrored.traces_per_ray > _STACKED_COST
            yield self.stacked if is_stack else self.mirrored, slice(first, first + size)
