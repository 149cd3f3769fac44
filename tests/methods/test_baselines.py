import json
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
import torch
import zarr
from helpers import FAN, PARALLEL, discs, ellipsoids, parallel, psnr_inside, relative_error

import lpd
from lpd.ct.forward_models import Linear
from lpd.ct.methods import pwls
from lpd.io.volumes.zarr_store import VolumeStore
from lpd.methods import sizes
from lpd.methods.differences import gradient
from lpd.networks.denoiser import shipped_denoiser

SCANNER = parallel(np.arange(0, 180, 4.0), 32)
QUICK = {"sirt": 25, "cgls": 4, "pwls": 30, "pnp": 10, "dip": 60}
FLAGS = ["--angles", "0:176", "--layout", "sad", "--input", "line-integrals", "--axis", "15.5"]


def noisy_scan():
    truth, clean = discs(SCANNER, 14)
    return truth, clean + np.float32(np.random.default_rng(0).normal(0, 0.04, clean.shape))


@pytest.mark.parametrize(("name", "iterations"), [("sirt", 50), ("cgls", 4)])
def test_it_is_astras(name, iterations):
    astra = pytest.importorskip("astra")
    g = lpd.ParallelBeam((40, 40), 1, 30, 58, 1)
    sinogram = discs(g, 18)[1]
    volume, views = (
        astra.create_vol_geom(40, 40),
        astra.create_proj_geom("parallel", 1, 58, g.angles),
    )
    config = astra.astra_dict(name.upper())
    config["ProjectorId"] = astra.create_projector("linear", views, volume)
    config["ProjectionDataId"] = astra.data2d.create("-sino", views, sinogram)
    config["ReconstructionDataId"] = result = astra.data2d.create("-vol", volume)
    astra.algorithm.run(astra.algorithm.create(config), iterations)
    ours = lpd.new_model(name, g, iterations=iterations)(sinogram)
    assert relative_error(ours, astra.data2d.get(result)) < 0.005


def test_pwls_reaches_the_minimum_that_scipy_finds():
    op = Linear(PARALLEL)
    g = op(torch.rand(1, 1, 18, 22).round()).double()
    weights, beta, delta = 0.5 + torch.rand_like(g), torch.tensor(0.01), torch.tensor(0.1)

    def cost(values):
        f = torch.tensor(values).view(1, 1, 18, 22).requires_grad_()
        steps = (gradient(f).square().sum(1) + 1e-20).sqrt()
        penalty = torch.nn.functional.smooth_l1_loss(steps, 0 * steps, reduction="sum", beta=0.1)
        total = (weights * (op(f) - g) ** 2).sum() / 2 + beta * penalty
        return total.item(), torch.autograd.grad(total, f)[0].flatten().numpy()

    best = scipy.optimize.minimize(cost, np.zeros(18 * 22), jac=True, method="L-BFGS-B", tol=1e-12)
    assert relative_error(pwls.minimise(op, g, weights, beta, delta, 200).flatten(), best.x) < 1e-3


def test_the_rays_weights_follow_the_photons():
    clean = 150 * torch.linspace(0, torch.pi, 256).sin().expand(1, 1, 200, -1)
    weights = sizes.ray_weights(lpd.PoissonNoise(1e4, 0.02)(clean))[0, 0].mean(0)
    expected = 0.02 * (150 - clean[0, 0, 0, 4].item())
    assert (weights[4] / weights[128]).log().item() == pytest.approx(expected, 0.15)
    assert (sizes.ray_weights(clean + torch.randn_like(clean)) == 1).all()


def test_the_shipped_denoiser_denoises():
    truth = torch.from_numpy(discs(SCANNER, 14, mu=0.5)[0])[None, None]
    noisy = truth + 0.1 * torch.randn_like(truth)
    denoised = shipped_denoiser(truth.device)(noisy, torch.tensor(0.1))
    assert lpd.psnr(denoised, truth) > lpd.psnr(noisy, truth) + 7


@pytest.mark.parametrize("name", QUICK)
def test_each_beats_plain_fbp_in_any_units_and_keeps_samples_apart(name):
    truth, sinogram = noisy_scan()
    model = lpd.new_model(name, SCANNER, iterations=QUICK[name])
    with torch.inference_mode():
        image, scaled, empty = model(np.stack([sinogram, 1024 * sinogram, 0 * sinogram]))
    plain = lpd.fbp(sinogram, SCANNER, "ramp")
    assert psnr_inside(image, truth, SCANNER) > psnr_inside(plain, truth, SCANNER)
    assert relative_error(scaled, 1024 * image) < 1e-3 and not empty.any()


@pytest.mark.parametrize("name", QUICK)
def test_each_takes_a_cone(name):
    g = lpd.ConeBeam((10, 20, 20), 1, 24, (14, 28), 2, 60, 60)
    truth, views = ellipsoids(g)
    assert relative_error(lpd.new_model(name, g, iterations=QUICK[name])(views), truth) < 0.25


@pytest.mark.slow
@pytest.mark.parametrize(("name", "setting"), [("cgls", "iterations"), ("pwls", "weight")])
def test_a_run_tunes_on_validation_data(train, name, setting):
    keys = [f"method={name}", "data.downscale=4", "data.val_count=2", "data.test_count=1"]
    tuned = train("tuned", *keys, "forward_model=beer_lambert")
    assert lpd.load("tuned").method.value == tuned[setting]
    for factor in (0.25, 4):
        other = f"method.{setting}={type(tuned[setting])(factor * tuned[setting])}"
        worse = train(f"x{factor}", *keys, "forward_model=beer_lambert", other)
        assert worse["val_psnr"] < tuned["val_psnr"]


@pytest.mark.parametrize("name", QUICK)
def test_the_command_gives_pythons_image(cli, name):
    np.save("scan.npy", noisy_scan()[1][None])
    cli("reconstruct", "scan.npy", "out.npy", *FLAGS, "--model", name, "--iterations", QUICK[name])
    settings = json.loads(Path("out.json").read_text())["settings"]
    expected = lpd.new_model(name, SCANNER, **settings)(noisy_scan()[1])
    assert None not in settings.values() and relative_error(np.load("out.npy")[0], expected) < 0.02


def test_the_command_chooses_a_count_and_a_store_keeps_it(cli, monkeypatch):
    truth, sinogram = noisy_scan()
    np.save("scan.npy", sinogram[None])
    line = "reconstruct", "scan.npy", "out.zarr", *FLAGS, "--model"
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(VolumeStore, "finish", lambda _: exit(1))
        cli(*line, "cgls")
    with pytest.raises(SystemExit, match=r"changed: .*method"):
        cli(*line, "sirt", "--iterations", 5)
    assert "was begun with --iterations" in cli(*line, "cgls")
    overfitted = lpd.new_model("cgls", SCANNER, iterations=60)(sinogram)
    chosen = zarr.open_array("out.zarr/0")[0]
    assert relative_error(chosen, truth) < relative_error(overfitted, truth) / 2


OWN = """
import lpd
class Scaled(lpd.Tuned):
    name, setting, first_guess = "scaled", "gain", 0.25
    def __init__(self, gain=None, floor_at=0.0, flip=False):
        super().__init__()
        self.floor, self.flip = floor_at, flip
    def forward(self, op, g):
        return (self.value * op.pseudo_inverse(g)).clamp(min=self.floor)
"""


def test_a_method_of_ones_own_brings_its_flags(cli):
    Path("own.py").write_text(OWN)
    np.save("scan.npy", noisy_scan()[1][None])
    line = "reconstruct", "--import", "own.py", "--model", "scaled"
    said = cli(*line, "--floor-at", "-0.001", "--flip", "scan.npy", "out.npy", *FLAGS, "--check")
    settings = json.loads(Path("out.json").read_text())["settings"]
    assert settings.pop("gain") == pytest.approx(1, abs=0.05)
    assert settings == {"floor_at": -0.001, "flip": True} and "scaled is" in said
    assert np.load("out.npy").min() == np.float32(-0.001)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--model cgls --weight 1", "--weight goes with --model .*tv only, not with cgls"),
        ("--iterations 3", "--iterations goes with .* not with general"),
        ("--model sirt --iterations 0", "--iterations must be a whole number"),
        ("--model pwls --delta much", "--delta must be a finite number"),
        ("--model unet", "neither a model file nor"),
    ],
)
def test_a_wrong_option_is_named(cli, words, message):
    np.save("scan.npy", noisy_scan()[1][None])
    with pytest.raises(SystemExit, match=message):
        cli("reconstruct", "scan.npy", "out.npy", *FLAGS, *words.split())


@pytest.mark.parametrize("g", [PARALLEL, FAN, lpd.ConeBeam((4, 8, 8), 1, 6, (5, 12), 2, 30, 30)])
def test_fbp_works_under_torch_func(g):
    def fbp(sinogram):
        return lpd.fbp(sinogram, g)

    sinograms, weights = torch.rand(3, *g.sinogram_shape), torch.rand(g.image_shape)
    torch.testing.assert_close(torch.func.vmap(fbp, 1)(sinograms.movedim(0, 1)), fbp(sinograms))
    torch.testing.assert_close(
        torch.func.jvp(fbp, (sinograms[0],), (sinograms[1],))[1], fbp(sinograms[1])
    )
    gradients = torch.func.vmap(torch.func.grad(lambda y: (fbp(y) * weights).sum()))(sinograms)
    torch.testing.assert_close(
        (gradients[2] * sinograms[0]).sum(), (fbp(sinograms[0]) * weights).sum()
    )


def test_tv_keeps_the_edges_of_clean_data_from_its_own_grid():
    g, truth = lpd.ParallelBeam((48, 48), 1.0, 40, 80, 1.0), torch.zeros(48, 48)
    truth[12:36, 16:30] = 1
    assert relative_error(lpd.tv(lpd.RayTransform(g)(truth), g), truth) < 0.02
