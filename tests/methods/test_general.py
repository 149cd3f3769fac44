"""The shipped general model, from its file, on exact line integrals; and TV's own weight."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import discs, ellipsoids, parallel, psnr_inside, relative_error
from PIL import Image

import lpd
from lpd.core.noise import GaussianNoise, PoissonNoise, local_noise, noise_growth
from lpd.ct.forward_models import Linear
from lpd.ct.inference import planning

UNEVEN = np.sort(np.random.default_rng(0).uniform(0, np.pi, 40))
GEOMETRIES = {
    "15 views": lpd.ParallelBeam((64, 64), 1, 15, 64, 1),
    "odd, not square": lpd.ParallelBeam((61, 75), 0.01, 30, 80, 0.01),
    "uneven, offset": lpd.ParallelBeam((64, 64), 1, UNEVEN, 72, 1, 3.3),
    "limited": lpd.ParallelBeam((64, 64), 1, np.radians(np.r_[20:120:2]), 64, 1),
    "fan": lpd.FanBeam((96, 96), 2, 40, 160, 2.6, 400, 400),
    "curved": lpd.FanBeam((64, 64), 1, 90, 70, 2, 120, 120, detector="curved"),
    "many views": lpd.ParallelBeam((48, 48), 1, 1000, 48, 1),
}
FAN = GEOMETRIES["fan"]


def noisy_discs(g, noise=0.03, seed=1):
    truth, clean = discs(g, 0.46 * min(g.image_shape) * g.pixel_size)
    draw = np.random.default_rng(seed).standard_normal(clean.shape, "f")
    return truth, torch.tensor(clean + noise * clean.mean() * draw)


def best_fbp(sinogram, truth, g):
    settings = [("ramp", 1), ("hann", 1), ("hann", 0.6), ("hann", 0.3)]
    return max(psnr_inside(lpd.fbp(sinogram, g, *setting), truth, g) for setting in settings)


@pytest.mark.parametrize("name", GEOMETRIES)
def test_its_score_beside_tv_and_fbp(name):
    g = GEOMETRIES[name]
    truth, sinogram = noisy_discs(g)
    ours = psnr_inside(lpd.load("general", geometry=g)(sinogram), truth, g)
    tv = psnr_inside(lpd.tv(sinogram, g, iterations=300), truth, g)
    # On flat shapes with many views TV is the better one, as docs/general.md says.
    over_tv, over_fbp = (-1.5, 3) if name == "many views" else (0, 4)
    assert ours > tv + over_tv and ours > best_fbp(sinogram, truth, g) + over_fbp


def test_the_first_model_keeps_its_result():
    """The figure is that of the release which shipped it."""
    truth, sinogram = noisy_discs(FAN)
    image = lpd.load("general-1", geometry=FAN)(sinogram)
    assert psnr_inside(image, truth, FAN) == pytest.approx(38.298, abs=0.01)


def test_on_many_clean_views_it_is_no_worse_than_ramp_fbp():
    g = lpd.ParallelBeam((96, 96), 1, 300, 96, 1)
    truth, sinogram = noisy_discs(g, noise=0)
    images = lpd.load("general", geometry=g)(sinogram), lpd.fbp(sinogram, g, "ramp")
    assert psnr_inside(images[0], truth, g) > psnr_inside(images[1], truth, g)


def test_a_cone_needs_no_weights_of_its_own():
    g = lpd.ConeBeam((32, 48, 48), 1, 30, (40, 56), 2, 120, 120)
    truth, clean = ellipsoids(g)
    sinogram = clean + 0.04 * clean.mean() * torch.randn(clean.shape)
    ours = psnr_inside(lpd.load("general", geometry=g)(sinogram), truth, g)
    assert ours > best_fbp(sinogram, truth, g) + 4


@pytest.mark.parametrize("factor", [0, 1e-12, 7, 1e12])
def test_scaling_the_data_scales_the_result(factor):
    model, sinogram = lpd.load("general", geometry=FAN), noisy_discs(FAN)[1]
    expected = factor * model(sinogram)
    tolerance = 1e-3 * float(expected.max())
    torch.testing.assert_close(model(factor * sinogram), expected, rtol=0, atol=tolerance)


def test_the_unit_of_length_and_the_rest_of_a_batch_do_not_matter():
    in_metres = lpd.FanBeam((96, 96), 2e-3, 40, 160, 2.6e-3, 0.4, 0.4)
    sinogram = noisy_discs(FAN)[1]
    batch = lpd.load("general", geometry=in_metres)(torch.stack([sinogram, 9 * sinogram.flip(0)]))
    assert relative_error(batch[0] / 1000, lpd.load("general", geometry=FAN)(sinogram)) < 1e-3


def test_it_leaves_an_operator_that_it_is_lent_as_it_was():
    op, sinogram = Linear(FAN), noisy_discs(FAN)[1]
    lpd.load("general")(sinogram, op)
    assert op.scale == Linear(FAN).scale != 1


def save_scan():
    degrees = np.r_[0:180:6]
    g = parallel(degrees, 64)
    truth, sinogram = noisy_discs(g)
    np.savez("scan.npz", sinogram=sinogram, angles=degrees)
    return truth, g


def test_it_is_the_commands_default_and_the_check_ranks_the_methods(cli):
    truth, g = save_scan()
    printed = cli("reconstruct", "scan.npz", "out.npy", "--check")
    record = json.loads(Path("out.json").read_text())
    assert record["model"] == "general-5" and psnr_inside(np.load("out.npy"), truth, g) > 35
    assert record["check"]["general"] > record["check"]["FBP"] + 1 and "left out" in printed
    width, height = Image.open("out.check.png").size
    assert width > 2 * height


def test_the_check_says_when_the_network_loses(cli):
    _, g = save_scan()
    spoilt = lpd.load("general-4", geometry=g)
    spoilt.method.network.leave.convs[-1].bias += 0.1
    lpd.save(spoilt, "spoilt.safetensors")
    printed = cli("reconstruct", "scan.npz", "out.npy", "--check", "--model", "spoilt.safetensors")
    assert "The network loses on this scan" in printed and "--model tv" in printed


def test_bfloat16_costs_next_to_nothing(cli, monkeypatch):
    truth, g = save_scan()
    cli("reconstruct", "scan.npz", "exact.npy")
    monkeypatch.setattr(planning, "_BFLOAT16_PIXELS", 0)
    cli("reconstruct", "scan.npz", "fast.npy")
    exact, fast = (psnr_inside(np.load(name), truth, g) for name in ("exact.npy", "fast.npy"))
    assert fast > exact - 0.1


def test_a_model_of_one_geometry_says_what_it_assumes_and_can_be_forced(cli):
    own = lpd.load("ellipses-primal-dual").geometry
    g = own.replace(angles=np.radians(np.r_[0:180:6]))
    truth, sinogram = discs(g, 55, mu=0.3)
    np.save("bare.npy", sinogram)
    line = ["reconstruct", "bare.npy", "out.npy", "--model", "ellipses-primal-dual", "--overwrite"]
    assert "3 to 177" in cli(*line)
    assumed = psnr_inside(np.load("out.npy"), truth, g)
    with pytest.raises(SystemExit, match=r"--model general.*--any-geometry"):
        cli(*line, "--angles", "0:174")
    assert "another geometry" in cli(*line, "--angles", "0:174", "--any-geometry")
    assert psnr_inside(np.load("out.npy"), truth, g) > assumed + 5


@pytest.mark.slow
@pytest.mark.parametrize(("views", "noise"), [(30, 0.01), (60, 0.05), (200, 0.2)])
def test_tvs_default_weight_is_near_the_best(views, noise):
    g = lpd.ParallelBeam((48, 48), 0.3, views, 48, 0.3)
    draws = [noisy_discs(g, noise, seed) for seed in (1, 2, 3)]  # Few rays are left out of one.
    scores = [
        np.mean([psnr_inside(lpd.tv(y, g, weight, 300), truth, g) for truth, y in draws])
        for weight in [None, *np.geomspace(0.002, 1, 10).tolist()]
    ]
    assert scores[0] > max(scores) - 0.5 and 1 < np.argmax(scores[1:]) + 1 < 10


@pytest.mark.parametrize("mu", [0.01, 0.04])
def test_the_noise_of_photons_grows_as_attenuation_does(mu):
    g = lpd.ParallelBeam((128, 128), 1, 180, 256, 0.5)
    clean = torch.tensor(discs(g, 55, mu=1.0)[1])[None, None]
    generator = torch.Generator().manual_seed(0)
    photons, even = (
        noise(clean, generator) for noise in (PoissonNoise(3e3, mu), GaussianNoise(0.1))
    )
    assert float(noise_growth(photons, local_noise(photons))) == pytest.approx(mu, rel=0.15)
    assert float(noise_growth(even, local_noise(even))) < 0.002


@pytest.mark.slow
def test_it_trains_resumes_and_reports_like_any_method(train, cli):
    options = ["method=general", "method.width=4", "method.iterations=2", "data=varied"]
    options += ["data.sides=[32]", "data.val_count=2", "data.test_count=2", "recipe=general"]
    train("run", *options, "compile=false", "trainer.max_steps=2")
    assert train("run", "resume=run", "trainer.max_steps=3")["steps"] == 3
    assert "General" in cli("report", "run")
    assert lpd.load("run", geometry=FAN)(noisy_discs(FAN)[1]).shape == (96, 96)


def test_specialised_weights_assume_their_geometry_and_refuse_another(cli):
    truth, g = save_scan()
    shipped = lpd.load("general-2").method
    model = lpd.new_model("general", g, **shipped.arguments | {"one_geometry": True})
    model.method.load_state_dict(shipped.state_dict())
    model.record = {"data_range": [1e4, 1e5]}  # The network has no unit, so this is no bar.
    lpd.save(model, "own.safetensors")
    np.save("bare.npy", np.load("scan.npz")["sinogram"])
    line = "reconstruct", "bare.npy", "out.npy", "--model", "own.safetensors", "--overwrite"
    cli(*line)
    assert psnr_inside(np.load("out.npy"), truth, g) > 35
    with pytest.raises(SystemExit, match=r"other angles.*--any-geometry"):
        cli(*line, "--angles", "0:87", "--as-stated")


@pytest.mark.slow
@pytest.mark.filterwarnings("error::lpd.common.errors.Diverged")
@pytest.mark.parametrize("name", ["15 views", "limited", "fan"])
def test_slices_with_no_object_are_not_taken_for_divergence(name):
    g = GEOMETRIES[name]
    noise = torch.randn(g.sinogram_shape)
    one_ray, stripes = (noise == noise.max()).float(), noise[0].expand_as(noise)
    slices = [0 * noise, noise, noise + 5, noise - 5, 0 * noise + 1, one_ray, -one_ray, stripes]
    for geometry in (g, g.stacked(len(slices))):
        assert lpd.load("general", geometry=geometry)(torch.stack(slices)).isfinite().all()
