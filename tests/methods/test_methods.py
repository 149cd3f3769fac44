import numpy as np
import pytest
import torch
from helpers import FAN, PARALLEL, blob, random_geometry, relative_error
from scipy.optimize import minimize
from torch import nn

import lpd
from lpd.core.noise import GaussianNoise, PoissonNoise
from lpd.ct.forward_models import BeerLambert, Linear
from lpd.methods.differences import gradient, gradient_adjoint
from lpd.methods.primal_dual import PrimalDual
from lpd.methods.tv import TV
from lpd.networks.blocks import Steps

PAPER_PARAMETERS = {
    "primal_dual": 2.4e5,
    "primal": 1.2e5,
    "residual": 1.2e5,
    "pdhg": 2.4e4,
    "gradient": 1.2e4,
    "unet": 1e7,
}
SMALL = {name: {"iterations": 3, "width": 4} for name in [*PAPER_PARAMETERS, "primal_dual_fbp"]}
SMALL |= {"unet": {"width": 4}, "fbp": {}, "tv": {"iterations": 20}}


def noisy_data(op, count, noise=None):
    images = blob(op.geometry)[0] * (1 + torch.arange(count))[:, None, None, None]
    return op.scale * op.measure(images, noise or GaussianNoise(), torch.Generator().manual_seed(0))


def parameter_count(name):
    return sum(weight.numel() for weight in lpd.Method.build(name, {}).parameters())


@pytest.mark.parametrize("name", PAPER_PARAMETERS)
def test_parameter_count_is_near_the_papers(name):
    assert parameter_count(name) == pytest.approx(PAPER_PARAMETERS[name], rel=0.2)


def test_primal_dual_has_the_authors_exact_count():
    assert parameter_count("primal_dual") == 253_220


@pytest.mark.parametrize("name", SMALL)
@pytest.mark.parametrize("kind", [Linear, BeerLambert])
@pytest.mark.parametrize("geometry", [PARALLEL, FAN], ids=["parallel", "fan"])
def test_a_batch_equals_its_samples_and_every_weight_learns(name, kind, geometry):
    op, method = kind(geometry), lpd.Method.build(name, SMALL[name])
    g = noisy_data(op, 3)
    together = method(op, g)
    assert together.shape == (3, 1, *geometry.image_shape)
    apart = torch.cat([method(op, sample[None]) for sample in g])
    assert relative_error(together.detach(), apart.detach()) < 1e-4
    if weights := list(method.parameters()):
        assert all(d.isfinite().all() for d in torch.autograd.grad(together.sum(), weights))


def test_a_unet_corrects_the_fbp_it_is_given():
    g = lpd.ParallelBeam((16, 16), 1, 12, 24, 1)
    sinogram = torch.rand(g.sinogram_shape)
    for arguments, filter in [({}, "hann"), ({"filter": "ramp"}, "ramp")]:
        model = lpd.new_model("unet", g, width=2, **arguments)
        torch.nn.init.zeros_(model.method.last.weight)
        torch.testing.assert_close(model(sinogram), lpd.fbp(sinogram, g, filter))


def test_a_residual_network_starts_from_the_fbp_it_is_given():
    op = Linear(PARALLEL)
    g = noisy_data(op, 1)
    for arguments, name in [({}, "hann"), ({"filter": "ramp"}, "ramp")]:
        f, _ = lpd.Method.build("residual", arguments).start(op, g)
        torch.testing.assert_close(f[:, :1], lpd.fbp(g / op.scale, PARALLEL, name))
    with pytest.raises(lpd.LpdError, match="filter"):
        lpd.Method.build("residual", {"filter": "box"})


def test_learned_pdhg_starts_from_the_authors_step_lengths_or_the_given_ones():
    for arguments, expected in [({}, [0.5, 0.5, 1]), ({"tau": 100, "theta": 8}, [0.5, 100, 8])]:
        method = lpd.Method.build("pdhg", arguments)
        assert [method.sigma.item(), method.tau.item(), method.theta.item()] == expected
    with pytest.raises(lpd.LpdError, match="sigma"):
        lpd.Method.build("pdhg", {"sigma": "large"})


class Formula(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.forward = function


@pytest.mark.parametrize("kind", [Linear, BeerLambert])
def test_with_proximals_for_networks_the_scheme_is_classical_pdhg(kind):
    """On |K f - g|^2 / 2 with f >= 0, against Algorithm 1 written with a dense matrix."""
    op, sigma, tau, theta = kind(FAN), 0.7, 0.9, 0.8
    g = noisy_data(op, 1).double()

    def primal_change(f, back):
        new = (f[:, :1] - tau * back).relu()
        return torch.cat([new, (1 + theta) * new - theta * f[:, :1]], 1) - f

    scheme = PrimalDual(iterations=8, primal_channels=2, dual_channels=1)
    dual_change = Formula(lambda h, kf, g: (h + sigma * (kf - g)) / (1 + sigma) - h)
    scheme.dual, scheme.primal = (Steps([m]) for m in (dual_change, Formula(primal_change)))

    matrix = lpd.RayTransform(FAN)(torch.eye(400).double().reshape(-1, 20, 20)).flatten(1).T.numpy()

    def value_and_jacobian(f):
        if kind is Linear:
            return op.scale * matrix @ f, op.scale * matrix
        value = op.scale * np.exp(-op.mu * matrix @ f)
        return value, -op.mu * value[:, None] * matrix

    f, f_bar, h, data = np.zeros(400), np.zeros(400), np.zeros(24 * 36), g.numpy().ravel()
    for learned_f, learned_h in scheme.iterates(op, g):
        h = (h + sigma * (value_and_jacobian(f_bar)[0] - data)) / (1 + sigma)
        f, old = np.maximum(f - tau * value_and_jacobian(f)[1].T @ h, 0), f
        f_bar = f + theta * (f - old)
        assert relative_error(learned_f[0, 0].ravel(), f) < 1e-7
        assert relative_error(learned_h.ravel(), h) < 1e-7


@pytest.mark.slow
@pytest.mark.parametrize("kind", [Linear, BeerLambert])
def test_tv_finds_the_minimum_that_lbfgs_finds(kind):
    op, weight = kind(FAN), 3.0
    g = noisy_data(op, 1, PoissonNoise(1e3)).double()
    ray, y = lpd.RayTransform(FAN), g[0, 0] / op.scale

    def objective(flat):
        f = torch.tensor(flat.reshape(20, 20), requires_grad=True)
        misfit = (ray(f) - y).square().sum()
        if kind is BeerLambert:
            t = (-op.mu * ray(f)).exp()
            misfit = 2 / op.mu**2 * (t - y + y * (y / t).log()).sum()
        down, right = torch.diff(f, dim=0, append=f[-1:]), torch.diff(f, dim=1, append=f[:, -1:])
        total = misfit + weight * (down**2 + right**2 + 1e-7).sqrt().sum()
        return total.item(), torch.autograd.grad(total, f)[0].numpy().ravel()

    expected = minimize(objective, np.zeros(400), jac=True, method="L-BFGS-B").x
    assert relative_error(TV(weight)(op, g).ravel(), expected) < 0.01
    assert relative_error(TV(weight, iterations=None)(op, g).ravel(), expected) < 0.01


@pytest.mark.parametrize("kind", [Linear, BeerLambert])
@pytest.mark.parametrize("iterations", [20, None])
def test_tv_of_empty_data_is_empty(kind, iterations):
    op = kind(FAN)
    nothing = op(torch.zeros(1, 1, *FAN.image_shape))
    assert TV(iterations=iterations)(op, nothing).abs().max() < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_without_a_count_each_sample_stops_early_at_tvs_minimum(seed):
    op = Linear(random_geometry(seed).replace(angles=40))
    clean = blob(op.geometry)[1].expand(2, 1, -1, -1) * op.scale
    g = clean + torch.tensor([0.01, 0.2]).view(2, 1, 1, 1) * clean.mean() * torch.randn(clean.shape)
    weight, calls = 10 * op.geometry.pixel_size**2, []
    expected, tv = TV(weight, positive=seed > 3)(op, g), TV(weight, None, positive=seed > 3)
    op.register_forward_hook(lambda *_: calls.append(1))
    both = tv(op, g)
    assert relative_error(both, expected) < 0.01 and len(calls) < 250
    assert relative_error(both[:1], tv(op, g[:1])) < 1e-5


def test_differences_are_each_others_transpose():
    f, field = torch.randn(2, 1, 5, 7), torch.randn(2, 2, 5, 7)
    torch.testing.assert_close((gradient(f) * field).sum(), (f * gradient_adjoint(field)).sum())


@pytest.mark.parametrize("name", ["primal_dual", "primal_dual_fbp", "pdhg", "gradient"])
def test_recomputing_gives_the_same_gradients_and_keeps_less(name):
    op, method = BeerLambert(FAN), lpd.Method.build(name, {"iterations": 3})
    g = noisy_data(op, 1)

    def gradients_and_kept(recompute):
        method.recompute, kept = recompute, []
        with torch.autograd.graph.saved_tensors_hooks(lambda x: kept.append(x) or x, lambda x: x):
            loss = method(op, g).square().sum()
        return torch.autograd.grad(loss, list(method.parameters())), sum(x.numel() for x in kept)

    (plain, much), (redone, little) = gradients_and_kept(False), gradients_and_kept(True)
    torch.testing.assert_close(redone, plain)
    assert little < much / 5


@pytest.mark.parametrize("name", sorted({*PAPER_PARAMETERS, "primal_dual_fbp"} - {"unet"}))
def test_vmap_gives_each_samples_own_gradient(name):
    torch.manual_seed(0)
    op, method = Linear(FAN), lpd.Method.build(name, SMALL[name])
    data = noisy_data(op, 2)
    weights = {key: 0.1 * torch.randn_like(value) for key, value in method.named_parameters()}

    def loss(weights, sample):
        return torch.func.functional_call(method, weights, (op, sample[None])).square().mean()

    together = torch.func.vmap(torch.func.grad(loss), in_dims=(None, 0))(weights, data)
    leaves = [value.requires_grad_() for value in weights.values()]
    for index, sample in enumerate(data):
        alone = torch.autograd.grad(loss(weights, sample), leaves, materialize_grads=True)
        expected = torch.cat([value.flatten() for value in alone])
        found = torch.cat([value[index].flatten() for value in together.values()])
        assert relative_error(found, expected) < 1e-4
