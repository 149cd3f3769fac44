import pytest
import torch
from helpers import FAN, PARALLEL, blob, relative_error

import lpd
from lpd.core.noise import GaussianNoise, PoissonNoise
from lpd.ct.forward_models import BeerLambert, Linear


@pytest.mark.parametrize("kind", [Linear, BeerLambert])
@pytest.mark.parametrize("size", [1, 100])
def test_adjoint_derivative_agrees_with_autograd(kind, size):
    op = kind(FAN)
    f = (size * torch.randn(2, 1, 20, 20)).requires_grad_()
    h = torch.randn(2, 1, 24, 36)
    (expected,) = torch.autograd.grad(op(f), f, h)
    assert relative_error(op.adjoint_derivative(f.detach(), h), expected) < 1e-5


def test_scale_is_one_over_the_largest_singular_value():
    matrix = lpd.RayTransform(PARALLEL)(torch.eye(18 * 22).reshape(-1, 18, 22)).flatten(1)
    assert 1 / Linear(PARALLEL).scale == pytest.approx(
        torch.linalg.matrix_norm(matrix, 2).item(), 1e-3
    )


def test_beer_lambert_is_the_exponential_of_the_line_integrals():
    op = BeerLambert(FAN, mu=0.05)
    image, sinogram = blob(FAN)
    assert relative_error(-(op(image) / op.scale).log() / 0.05, sinogram) < 0.04


def test_wild_iterates_and_empty_cells_stay_finite():
    op = BeerLambert(FAN)
    f = (1e6 * torch.randn(1, 1, 20, 20)).requires_grad_()
    result = op.adjoint_derivative(f, op(f))
    assert result.isfinite().all() and torch.autograd.grad(result.sum(), f)[0].isfinite().all()
    assert op.pseudo_inverse(torch.zeros(1, 1, 24, 36)).isfinite().all()


def test_preconditioned_adjoint_inverts_the_operator():
    op = Linear(lpd.FanBeam((48, 48), 0.5, 180, 200, 0.6, 200, 150))
    f = blob(op.geometry)[0]
    assert relative_error(op.adjoint_derivative(f, op.precondition(op(f))), f) < 0.03


def test_gaussian_noise_follows_each_samples_own_size():
    clean = torch.tensor([-2.0, 40.0])[:, None, None].expand(2, 200, 200)
    noise = GaussianNoise(0.05)(clean, torch.Generator().manual_seed(0)) - clean
    assert noise.std((1, 2)).tolist() == pytest.approx([0.1, 2.0], rel=0.02)


def test_poisson_noise_has_the_variance_of_its_mean():
    noise, generator = PoissonNoise(1e4, 0.02), torch.Generator().manual_seed(0)
    counts = 1e4 * noise.transmitted(torch.full((200, 200), 200.0), 0.02, generator)
    assert [counts.mean(), counts.var()] == pytest.approx([183.16, 183.16], rel=0.03)
    assert noise(torch.full((1, 1), 1e5), generator).item() == pytest.approx(460.517)
