import math

import numpy as np
import pytest
import torch
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from lpd.ct.data.synthetic.phantoms import random_ellipses
from lpd.methods.tuning import maximise
from lpd.methods.tv import TV
from lpd.scores.functions import USUAL
from lpd.training.recipe import LOSSES
from lpd.training.soap import Soap


@pytest.mark.parametrize("seed", range(4))
def test_scores_agree_with_scikit_image(seed):
    rng = np.random.default_rng(seed)
    truth = np.stack([random_ellipses(rng, (40, 51)) for _ in range(2)])
    image = truth + rng.normal(0, 0.02 * 2**seed, truth.shape).astype(np.float32)
    scores = {
        name: score(torch.tensor(image), torch.tensor(truth)) for name, score in USUAL.items()
    }
    for i, pair in enumerate(zip(truth, image, strict=True)):
        spread = np.ptp(pair[0])
        expected = {
            "psnr": peak_signal_noise_ratio(*pair, data_range=spread),
            "ssim": structural_similarity(*pair, data_range=spread),
            "ssim_paper": structural_similarity(*pair, data_range=2),
        }
        assert {name: scores[name][i] for name in scores} == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("name", LOSSES)
def test_each_loss_points_towards_the_truth(name):
    truth, error = torch.rand(2, 16, 16), 0.1 * torch.randn(2, 16, 16)
    image = (truth + error).requires_grad_()
    LOSSES[name](image, truth).sum().backward()
    assert torch.cosine_similarity(image.grad.ravel(), error.ravel(), dim=0) > 0.7


def final_loss(optimizer_kind, shape, steps=150):
    """Least squares with strongly correlated inputs, which a diagonal method handles badly."""
    torch.manual_seed(0)
    mixing = torch.linalg.qr(torch.randn(18, 18)).Q * torch.logspace(0, -2, 18)
    target, weight = torch.randn(4, 18), torch.zeros(shape, requires_grad=True)
    optimizer = optimizer_kind([weight], lr=0.1, betas=(0.9, 0.99))
    for _ in range(steps):
        optimizer.zero_grad()
        loss = ((weight.view(4, 18) - target) @ mixing).square().sum()
        loss.backward()
        optimizer.step()
    return loss.item()


def test_soap_beats_adam_where_inputs_are_correlated():
    assert final_loss(Soap, (4, 2, 3, 3)) < final_loss(torch.optim.Adam, (4, 2, 3, 3)) / 3


def test_soap_is_adam_on_vectors():
    assert final_loss(Soap, (72,), 20) == pytest.approx(
        final_loss(torch.optim.Adam, (72,), 20), 1e-3
    )


@pytest.mark.parametrize("peak", [0.013, 0.45, 1.1, 2.5, 70])
def test_tuning_finds_the_peak(peak):
    method = TV()
    method.first_guess, method.largest = 1.0, 50
    best = maximise(lambda value: -abs(math.log(value / peak)), method)
    assert best == pytest.approx(min(peak, 50), rel=0.12)
