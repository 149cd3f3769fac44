"""Forward plus adjoint beside deepinv's `Tomography`. Needs `pip install deepinv`."""

import torch
from common import ELLIPSES, HUMAN, seconds
from deepinv.physics import Tomography
from projector import round_trip

from lpd.ct.geometry import FanBeam, Geometry

CASES = {
    "128^2, 30x182 parallel, batch 5": (ELLIPSES, 5),
    "128^2, 250x250 fan": (HUMAN.downscaled(4), 1),  # At full size deepinv is too slow to wait for.
}


def deepinv_round_trip(geometry: Geometry, images: torch.Tensor) -> float:
    fan = None
    if isinstance(geometry, FanBeam):
        fan = {
            "pixel_spacing": geometry.pixel_size,
            "source_radius": geometry.source_distance,
            "detector_radius": geometry.detector_distance,
            "n_detector_pixels": geometry.detector_count,
            "detector_spacing": geometry.detector_spacing,
        }
    physics = Tomography(
        torch.tensor(geometry.angles).rad2deg().float(),
        geometry.image_shape[0],
        normalize=False,
        fan_beam=fan is not None,
        fan_parameters=fan,
    )
    if (shape := physics.A(images).mT.shape[2:]) != geometry.sinogram_shape:
        raise RuntimeError(f"deepinv traces {shape} rays, and lpd {geometry.sinogram_shape}.")
    return seconds(lambda: physics.A_adjoint(physics.A(images)))


if __name__ == "__main__":
    for name, (geometry, batch) in CASES.items():
        images = torch.rand(batch, 1, *geometry.image_shape)
        ours = 1e3 * round_trip(geometry, images, "native")
        theirs = 1e3 * deepinv_round_trip(geometry, images)
        print(f"{name}: native {ours:.1f} ms, deepinv {theirs:.1f} ms ({theirs / ours:.1f}x)")
