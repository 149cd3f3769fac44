"""Scores each shipped model from its file, so that a change which spoils the weights fails."""

import numpy as np
import pytest
import torch

import lpd
from lpd.core.noise import GaussianNoise, PoissonNoise
from lpd.ct.data.synthetic.phantoms import shepp_logan
from lpd.io.names import PRETRAINED, shipped_names
from lpd.scores.image import psnr

PAPER_PSNR = {
    "ellipses-primal-dual": 38.28,
    "ellipses-primal": 36.97,
    "ellipses-pdhg": 28.32,
    "ellipses-gradient": 32.29,
    "ellipses-residual": 32.38,
}
ELLIPSE_MODELS = [*PAPER_PSNR, "ellipses-primal-dual-fbp"]
HUMAN_MODELS = ["human-primal-dual", "human-2"]
GENERAL_MODELS = ["general-1", "general-2", "general-3", "general-4", "general-5"]


def measured(truth, geometry, noise):
    return noise(lpd.RayTransform(geometry)(truth), torch.Generator().manual_seed(1))


@pytest.mark.parametrize("name", ELLIPSE_MODELS)
def test_an_ellipse_model_scores_what_it_records(name):
    model = lpd.load(name)
    truth = torch.tensor(shepp_logan((128, 128))).expand(16, -1, -1)
    score = psnr(model(measured(truth, model.geometry, GaussianNoise())), truth).mean().item()
    assert score == pytest.approx(model.record["scores"]["psnr"], abs=0.4)
    if name in PAPER_PSNR:
        assert score > PAPER_PSNR[name]


@pytest.mark.slow
@pytest.mark.parametrize("name", HUMAN_MODELS)
def test_a_human_model_is_far_ahead_of_fbp(name):
    """On a phantom with soft-tissue contrast, since no scan is distributed."""
    model = lpd.load(name)
    assert model.geometry == lpd.FanBeam((512, 512), 0.5, 1000, 1000, 0.72, 500, 500)
    head = shepp_logan((512, 512))
    truth = torch.tensor(np.where(head > 0.05, 0.8 + head, 0))[None]
    sinogram = measured(truth, model.geometry, PoissonNoise())
    best_fbp = max(psnr(lpd.fbp(sinogram, model.geometry, "hann", c), truth) for c in (0.5, 0.7, 1))
    assert psnr(model(sinogram), truth) > best_fbp + 5


def test_the_alias_human_refuses_another_geometry(cli):
    np.save("scan.npy", np.ones((30, 64), "f"))
    flags = "--model", "human", "--input", "line-integrals", "--angles", 30
    with pytest.raises(SystemExit, match=r"human does not fit.*30 views, not 1000"):
        cli("reconstruct", "scan.npy", "out.npy", *flags)


def test_all_are_scored_small_and_say_how_they_were_made():
    assert set(shipped_names()) == {*ELLIPSE_MODELS, *HUMAN_MODELS, *GENERAL_MODELS}
    assert sum(path.stat().st_size for path in PRETRAINED.iterdir()) < 15e6
    for name in shipped_names():
        model = lpd.load(name)
        assert not model.training and {"command", "seed", "steps", "scores"} <= model.record.keys()
