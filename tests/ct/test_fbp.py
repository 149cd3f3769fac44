import numpy as np
import pytest
import torch
from helpers import FAN, blob, relative_error
from skimage.transform import iradon

import lpd
from lpd.ct.scans.calibration.axis import estimate_axis

WIDE_FAN = lpd.FanBeam((48, 48), 1.0, 120, 160, 1.5, 50, 60)
GEOMETRIES = {
    "parallel": lpd.ParallelBeam((64, 64), 1.0, 60, 96, 1.0),
    "odd, oblong, offset": lpd.ParallelBeam((47, 65), 0.1, 91, 131, 0.07, 0.33),
    "coarse detector": lpd.ParallelBeam((96, 96), 3.0, 64, 71, 6.0),
    "whole turn, last repeated": lpd.ParallelBeam((48, 48), 1, np.radians(np.r_[0:361:3]), 80, 1),
    "uneven": lpd.ParallelBeam((48, 48), 1, np.pi * np.linspace(0, 0.99, 80) ** 1.5, 80, 1),
    "wide fan": WIDE_FAN,
    "offset fan": lpd.FanBeam((41, 56), 0.3, 101, 141, 0.4, 80, 30, -1.1),
    "short scan": WIDE_FAN.replace(angles=np.radians(np.r_[300:570:1.5])),
}


@pytest.mark.parametrize("name", GEOMETRIES)
def test_inverts_the_closed_form_in_absolute_value(name):
    image, sinogram = blob(GEOMETRIES[name])
    assert relative_error(lpd.fbp(sinogram, GEOMETRIES[name], "ramp"), image) < 0.025


@pytest.mark.parametrize("name", ["ramp", "shepp-logan", "cosine", "hamming", "hann"])
def test_filters_agree_with_scikit_image(name):
    g = lpd.ParallelBeam((65, 65), 1.0, 40, 101, 1.0)
    sinogram = lpd.RayTransform(g)(torch.rand(65, 65))
    expected = iradon(sinogram.T.numpy(), np.degrees(g.angles), 65, name, circle=False)
    assert relative_error(lpd.fbp(sinogram, g, name), expected) < 0.01


def test_cutoff_removes_what_lies_above_it():
    g = lpd.ParallelBeam((32, 32), 1.0, 20, 128, 1.0)
    wave = (torch.cos(0.7 * torch.pi * torch.arange(128)) * torch.hann_window(128)).expand(20, -1)
    assert lpd.fbp(wave, g, "ramp", 0.5).norm() < 0.01 * lpd.fbp(wave, g, "ramp", 0.9).norm()


def test_the_differentiable_path_gives_the_same_image():
    sinogram = torch.randn(2, *FAN.sinogram_shape, requires_grad=True)
    image = lpd.fbp(sinogram, FAN)
    assert relative_error(image.detach(), lpd.fbp(sinogram.detach(), FAN)) < 1e-4
    (gradient,) = torch.autograd.grad(image.square().sum() / 2, sinogram)
    torch.testing.assert_close((gradient * sinogram).sum(), image.square().sum())


@pytest.mark.parametrize(
    "g",
    [
        lpd.ParallelBeam((64, 64), 1.0, 180, 120, 1.0, 4.3),
        lpd.ParallelBeam((64, 64), 1.0, 20, 120, 1.0, -7.6),
        lpd.FanBeam((64, 64), 1.0, 90, 120, 1.5, 200, 100, 5.0),
    ],
)
def test_finds_the_rotation_axis(g):
    column = estimate_axis(blob(g)[1].numpy(), g.replace(detector_offset=0)).column
    assert column == pytest.approx(59.5 - g.detector_offset / g.detector_spacing, abs=0.1)
