"""tomosipo's CUDA operators. A parallel batch is one volume; other beams need a call per sample."""

import weakref
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lpd.physics.geometry import Geometry
from lpd.physics.projectors.astra import astra_errors, handed_to_astra


def tomosipo_geometry(geometry: Any, slices: int) -> tuple[Any, Any]:
    """Volume and projection geometry in pixel units, for images stacked along z."""
    import tomosipo as ts

    flat = geometry.vectors() / geometry.pixel_size
    # tomosipo orders coordinates (z, y, x), and its y grows with the row, where ours falls.
    source, centre, step = (
        np.stack([np.zeros(len(flat)), -flat[:, i + 1], flat[:, i]], axis=1) for i in (0, 2, 4)
    )
    rows, up = slices, np.tile([1.0, 0.0, 0.0], (len(flat), 1))
    shape = (slices, *geometry.image_shape)[-3:]
    if geometry.rays_cross_slices:
        source = source - up * geometry.height / geometry.pixel_size
        centre = centre + up * (geometry.row_offset - geometry.height) / geometry.pixel_size
        rows, up = geometry.detector_rows, up * geometry.row_spacing / geometry.pixel_size
    detector = {
        "shape": (rows, geometry.detector_count),
        "det_pos": centre,
        "det_u": step,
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
        at_once = 1 if self.geometry.is_divergent else 1024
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
