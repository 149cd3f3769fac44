"""The Fourier projector and FBP, against sums, closed forms and ASTRA."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from helpers import FAN, blob, discs, psnr_inside, random_geometry, relative_error

import lpd
from lpd.ct.data.synthetic.phantoms import random_ellipses
from lpd.ct.projectors.choice import resolve_backend
from lpd.ct.projectors.gridding import Gridding

UNEVEN = np.sort(np.random.default_rng(0).uniform(0, np.pi, 96))
LARGE = lpd.ParallelBeam((385, 400), 0.5, UNEVEN, 420, 0.55, 3.3)


@pytest.mark.parametrize("seed", range(8))
def test_gridding_gives_the_fourier_sum(seed):
    rng = np.random.default_rng(seed)
    shape, count = tuple(rng.integers(1, 50, 2)), (1, 7)[seed % 2]
    images, steps = rng.standard_normal((count, *shape)), rng.uniform(-0.1, 0.1, (5, 2))
    places = np.indices(shape).T - np.array(shape) // 2
    turns = (places @ steps.T)[..., None] * np.arange(30)
    expected = np.einsum("irc,crlp->lpi", images, np.exp(-2j * np.pi * turns))
    gridding = Gridding(shape, steps, np.ones((5, 30), complex), period=58)
    with ThreadPoolExecutor(1) as pool:
        found = gridding.sample(gridding.grid_of(images, pool), slice(None))[..., :count]
    assert np.linalg.norm(found - expected) < 1e-3 * np.linalg.norm(expected)


@pytest.mark.parametrize("seed", range(0, 12, 2))
def test_slices_side_by_side_are_as_each_alone_on_any_number_of_threads(seed, monkeypatch):
    monkeypatch.setattr("lpd.ct.projectors.gridding._CACHED_VALUES", 2**11)
    g = random_geometry(seed)
    g = g.replace(detector_spacing=g.detector_spacing * [1, 0.3, 2.5][seed % 3])
    ray, count = lpd.RayTransform(g, "fourier"), 8 + seed // 2
    for apply, shape in ((ray, g.image_shape), (ray.adjoint, g.sinogram_shape)):
        stack = torch.randn(count, *shape).double()
        stack[2] = torch.nan
        together = apply(stack)
        alone = torch.stack([apply(each) for each in stack])
        torch.testing.assert_close(together, alone, equal_nan=True)
        with monkeypatch.context() as patch:
            patch.setattr(torch, "get_num_threads", lambda: 3)
            np.testing.assert_allclose(apply(stack), together, rtol=0, atol=1e-12)


@pytest.mark.parametrize("seed", range(0, 24, 2))
def test_it_matches_the_closed_form_and_its_adjoint_is_exact(seed):
    g = random_geometry(seed)
    g = g.replace(detector_spacing=g.detector_spacing * [1, 0.3, 2.5][seed % 3])
    ray, (image, sinogram) = lpd.RayTransform(g, "fourier"), blob(g)
    assert relative_error(ray(image), sinogram) < 0.03
    x, y = torch.randn(g.image_shape).double(), torch.randn(g.sinogram_shape).double()
    gap = (ray(x) * y).sum() - (x * ray.adjoint(y)).sum()
    assert abs(gap) < 1e-12 * ray(x).norm() * y.norm()


@pytest.mark.parametrize("other", ["native", "astra"])
def test_it_agrees_with_josephs_method(other):
    pytest.importorskip("astra" if other == "astra" else "numba")
    image = random_ellipses(np.random.default_rng(0), LARGE.image_shape)
    ours, theirs = (lpd.RayTransform(LARGE, backend)(image) for backend in ("fourier", other))
    assert 0 < relative_error(ours, theirs) < 0.003


def test_it_is_differentiable_and_keeps_slices_apart():
    ray = lpd.RayTransform(lpd.ParallelBeam((5, 6), 1, 4, 9, 1, 0.3).stacked(2), "fourier")
    assert torch.autograd.gradcheck(ray, torch.rand(2, 5, 6).double().requires_grad_())
    views = ray(torch.tensor([0, torch.nan])[:, None, None].expand(2, 5, 6))
    assert not views[0].any() and views[1].isnan().all()


def test_an_image_far_off_the_detector_casts_no_shadow():
    ray = lpd.RayTransform(lpd.ParallelBeam((32, 32), 1, 7, 32, 1, 1e9), "fourier")
    assert ray(torch.ones(32, 32)).abs().max() < 0.1


def test_auto_takes_it_for_large_dense_parallel_scans_alone():
    others = [LARGE.replace(image_shape=(362, 362)), LARGE.replace(angles=30), FAN.refined(20)]
    chosen = [resolve_backend("auto", torch.device("cpu"), g) for g in [LARGE.stacked(2), *others]]
    assert chosen == ["fourier", "native", "native", "native"]
    with pytest.raises(lpd.LpdError, match="no fan or cone beam"):
        lpd.RayTransform(FAN, "fourier")


@pytest.mark.slow
@pytest.mark.parametrize("offset", [0, 3.3])
def test_fbp_is_as_true_as_pixel_by_pixel_and_has_no_cupping(offset):
    g = lpd.ParallelBeam((384, 384), 1, 200, 384, 1, offset)
    truth, sinogram = discs(g, 180, [(1, 0, 0, 1)], mu=1)
    image = lpd.fbp(sinogram, g, "ramp")
    by_pixels = lpd.fbp(torch.tensor(sinogram, requires_grad=True), g, "ramp").detach()
    assert relative_error(image, by_pixels) < 0.01
    assert psnr_inside(image, truth, g) > psnr_inside(by_pixels, truth, g) - 0.1
    centre, rim = image[172:212, 172:212].mean().item(), image[182:202, 30:50].mean().item()
    assert centre == pytest.approx(1, abs=1e-3) and rim == pytest.approx(1, abs=2e-3)
