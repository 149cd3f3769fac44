"""ASTRA's 2D projectors, on the CPU or with CUDA."""

import weakref
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lpd.common.array_type import Array
from lpd.ct.geometry import Geometry
from lpd.ct.projectors.astra_calls import call_astra, handed_to_astra


def plane_vectors(geometry: Geometry) -> Array:
    """A 2D geometry's, in pixels from the image's centre."""
    vectors = np.array(geometry.vectors())
    vectors[:, 2:4] -= geometry.centre
    if geometry.is_divergent:
        vectors[:, 0:2] -= geometry.centre
    return vectors / geometry.pixel_size


class AstraProjector:
    def __init__(self, geometry: Geometry, device: torch.device) -> None:
        import astra

        self.geometry, self.device = geometry, device
        # In pixel units, since ASTRA's kernels have not always agreed on how to scale.
        rays = astra.create_proj_geom(
            geometry.astra_type, geometry.detector_count, plane_vectors(geometry)
        )
        on_cpu = "line_fanflat" if geometry.is_divergent else "linear"
        kernel = "cuda" if device.type == "cuda" else on_cpu
        self.id = astra.create_projector(kernel, rays, astra.create_vol_geom(*geometry.image_shape))
        weakref.finalize(self, astra.projector.delete, self.id)

    def project(self, images: Tensor) -> Tensor:
        from astra.projector import direct_FP

        return self._each(direct_FP, images, self.geometry.sinogram_shape)

    def backproject(self, sinograms: Tensor) -> Tensor:
        from astra.projector import direct_BP

        return self._each(direct_BP, sinograms, self.geometry.image_shape)

    def _each(self, apply: Any, batch: Tensor, shape: tuple[int, ...]) -> Tensor:
        source = batch.to(self.device, torch.float32).contiguous()
        results = source.new_zeros(len(source), *shape)
        with handed_to_astra(self.device):
            for sample, result in zip(source, results, strict=True):
                call_astra(partial(apply, self.id), sample, result)
        return (results * self.geometry.pixel_size).to(batch)
