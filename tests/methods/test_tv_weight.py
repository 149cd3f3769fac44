"""TV's own choice of its weight."""

import numpy as np
import pytest
import torch
from torch.nn.functional import avg_pool2d

import lpd


@pytest.mark.parametrize("degrees", [0, 6, 18])
def test_a_lattice_gets_its_best_weight_whichever_views_show_it(degrees):
    angles = np.radians(np.arange(0, 360, 6.0))
    g = lpd.FanBeam((64, 64), 1, angles, 64, 1.5, source_distance=200, detector_distance=100)
    y, x = np.mgrid[-63.5:64, -63.5:64] / 2
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    walls = ((x * cos + y * sin) % 6 < 1.5) | ((y * cos - x * sin) % 6 < 1.5)
    fine = torch.tensor((1 + walls) * (np.hypot(x, y) < 29)).float()
    noise = np.random.default_rng(0).standard_normal(g.sinogram_shape, "f")
    sinogram = lpd.RayTransform(g.refined(2))(fine) + torch.from_numpy(noise)
    truth = avg_pool2d(fine[None], 2)[0]
    own, *others = (lpd.psnr(lpd.tv(sinogram, g, weight), truth) for weight in (None, 4, 8, 16))
    assert own > max(others) - 0.15 and np.argmax(others) == 1
