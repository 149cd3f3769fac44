"""ASTRA's 3D projector, by way of tomosipo."""

import weakref
from typing import Any

import torch

from lpd.ct.geometry import Geometry
from lpd.ct.projectors.astra_3d import Astra3dProjector, astra_orbit, volume_shape


def tomosipo_geometry(geometry: Geometry, slices: int) -> tuple[Any, Any]:
    """Volume and projection geometry in pixel units, for images stacked along z."""
    import tomosipo as ts

    orbit, shape = astra_orbit(geometry, slices), volume_shape(geometry, slices)
    # tomosipo orders coordinates (z, y, x).
    source, middle, across, up = orbit.vectors.reshape(-1, 4, 3)[..., ::-1].swapaxes(0, 1)
    detector = {"shape": orbit.detector_shape, "det_pos": middle, "det_u": across, "det_v": up}
    volume = ts.volume(shape=shape, size=shape)
    if orbit.is_parallel:
        return volume, ts.parallel_vec(ray_dir=source, **detector)
    return volume, ts.cone_vec(src_pos=source, **detector)


class TomosipoProjector(Astra3dProjector):
    def __init__(self, geometry: Geometry, device: torch.device) -> None:
        import tomosipo.torch_support  # noqa: F401  (teaches tomosipo about tensors)

        super().__init__(geometry, device)
        self._operators: dict[int, Any] = {}

    def _operator(self, slices: int, transposed: bool) -> Any:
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
        return self._operators[slices].T if transposed else self._operators[slices]
