"""A geometry of one's own: a parallel beam whose detector is moved by a vector in each view."""

from dataclasses import dataclass

import numpy as np
import torch

import lpd


@dataclass(eq=False, repr=False, init=False)
class VectorBeam(lpd.ParallelBeam):
    beam = "vector"  # its name in model files

    shifts: np.ndarray  # (views, 2): x and y in mm

    def __init__(self, shifts, **parallel_beam):
        super().__init__(**parallel_beam)
        self.shifts = np.array(shifts, float).reshape(len(self.angles), 2)

    def vectors(self):
        vectors = super().vectors()  # per view: the rays' direction, the centre, one cell's step
        vectors[:, 2:4] += self.shifts
        return vectors

    def views(self, chosen):
        return self.replace(angles=self.angles[chosen], shifts=self.shifts[chosen])


scan = {"pixel_size": 1.0, "angles": 40, "detector_count": 80, "detector_spacing": 1.0}
steady = lpd.ParallelBeam(image_shape=(48, 48), **scan)
shaky = VectorBeam(np.random.default_rng(0).normal(0, 2, (40, 2)), image_shape=(48, 48), **scan)

truth = torch.zeros(48, 48)
truth[12:36, 16:30] = 1
sinogram = lpd.RayTransform(shaky)(truth)
for geometry in (steady, shaky):
    images = {
        "FBP": lpd.fbp(sinogram, geometry),
        "TV": lpd.tv(sinogram, geometry, iterations=100),
        "general": lpd.load("general", geometry=geometry)(sinogram),
    }
    errors = {name: (image - truth).norm() / truth.norm() for name, image in images.items()}
    print(geometry.beam, *(f"{name} {error:.0%}" for name, error in errors.items()))
