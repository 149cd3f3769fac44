"""tomosipo's CUDA operators. A parallel batch is one volume; other beams need a call per sample."""

import weakref
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lpd.physics.geometry import Geometry
from lpd.physics.projectors.astra import astra_errors, handed_to_astra, plane_vectors


def tomosipo_geometry(geometry: Any, slices: int) -> tuple[Any, Any]:
    """Volume and projection geometry in pixel units, for images stacked along z."""
    import tomosipo as ts

    if geometry.rays_cross_slices:
        vectors = geometry.orbit.in_pixels(geometry.centre, geometry.pixel_size).vectors
        shape, rows = geometry.image_shape, geometry.detector_rows
    else:
        flat = plane_vectors(geometry).reshape(-1, 3, 2)
        vectors = np.zeros((len(flat), 4, 3))
        vectors[:, :3, :2], vectors[:, 3, 2] = flat, 1
        shape, rows = (slices, *geometry.image_shape), slices
    # tomosipo orders coordinates (z, y, x), and its y grows with the row, where ours falls.
    source, middle, across, up = (vectors.reshape(-1, 4, 3)[..., ::-1] * [1, -1, 1]).swapaxes(0, 1)
    detector = {
        "shape": (rows, geometry.detector_count),
        "det_pos": middle,
        "det_u": across,
        "det_v": up,
    }
    volume = ts.volume(shape=shape, size=shape)
    if geometry.is_divergent:
        return volume, ts.cone_vec(src_pos=source, **detector)
    return volume, ts.parallel_vec(ray_dir=source * geometry.pixel_size, **detector)


class TomosipoProjector:
    def __init__(self, geometry: Geometry, device: torch.device) -> None:
        import tomosipo.torch_support  # noqa: F401  (teaches tomosipo about tensors)

        self.geometry, self.device = geometry, device
        self._operators: dict[int, Any] = {}

    def project(self, images: Tensor) -> Tensor:
        return self._apply(images, self.geometry.sinogram_shape, transposed=False)

    def backproject(self, sinograms: Tensor) -> Tensor:
        return self._apply(sinograms, self.geometry.image_shape, transposed=True)

    def _apply(self, batch: Tensor, shape: tuple[int, ...], transposed: bool) -> Tensor:
        source = batch.to(self.device, torch.float32).contiguous()
        results = source.new_zeros(len(source), *shape)
        is_stackable = not (self.geometry.is_divergent or self.geometry.rays_cross_slices)
        at_once = 1024 if is_stackable else 1
        with handed_to_astra(self.device):
            for first in range(0, len(source), at_once):
                part = slice(first, first + at_once)
                operator = self._operator(len(source[part]))
                volume, out = (each[part].flatten(0, -3) for each in (source, results))
                with astra_errors():
                    (operator.T if transposed else operator)(volume, out=out)
        return (results * self.geometry.pixel_size).to(batch)

    def _operator(self, slices: int) -> Any:
        import astra
        import tomosipo as ts

        if slices not in self._operators:
            volume, rays = tomosipo_geometry(self.geometry, slices)
            operator = self._operators[slices] = ts.operator(volume, rays)
            if self.geometry.astra_type == "fanflat_vec":
                # The default back-projector weights by 1 / distance^2, as a cone needs.
                # A fan's adjoint needs 1 / distance, and tomosipo has no argument for that.
                astra.projector3d.delete(operator.astra_projector)
                operator.astra_projector = astra.projector3d.create(
                    {
                        "type": "cuda3d",
                        "ProjectionGeometry": rays.to_astra(),
                        "VolumeGeometry": volume.to_astra(),
                        "ProjectionKernel": "2d_weighting",
                    }
                )
            weakref.finalize(self, astra.projector3d.delete, operator.astra_projector)
        return self._operators[slices]
