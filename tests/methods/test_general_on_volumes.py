"""The shipped general model on stacks and cones, from its file, on exact line integrals."""

import numpy as np
import pytest
import torch
from helpers import DISCS, discs, ellipsoids, parallel

import lpd
from lpd.scores.image import psnr

PLANE = parallel(np.r_[0:180:5], 48)


def noisy(clean, share):
    clean = torch.as_tensor(clean)
    white = np.random.default_rng(0).standard_normal(clean.shape, "f")
    return clean + share * clean.mean() * torch.from_numpy(white)


def score(volume, truth):
    return float(psnr(volume.flatten(0, 1)[None], torch.as_tensor(truth).flatten(0, 1)[None]))


def best_tv(sinograms, g, truth):
    scores = [
        score(lpd.tv(sinograms, g, weight * float(sinograms.mean()), positive=True), truth)
        for weight in (0.2, 0.4, 0.8, 1.6, 3.2)
    ]
    assert 0 < np.argmax(scores) < len(scores) - 1, scores
    return max(scores)


def stack_of(tables):
    return (np.stack(each) for each in zip(*(discs(PLANE, 22, t) for t in tables), strict=True))


def test_neighbours_lift_a_stack_above_3d_tv():
    body, *inner = DISCS
    truth, clean = stack_of(
        [body, *((value, x + z, y, radius + z / 3) for value, x, y, radius in inner)]
        for z in np.linspace(-0.1, 0.1, 10)
    )
    sinograms, g = noisy(clean, 0.08), PLANE.stacked(10)
    joined, apart = (score(lpd.load("general", geometry=e)(sinograms), truth) for e in (g, PLANE))
    assert joined > apart + 1.5 and joined > best_tv(sinograms, g, truth) + 1.5


@pytest.mark.parametrize(
    ("model", "slice_model", "margin"),
    [("general-3", "general-2", 0.2), ("general", "general", 0.7)],
)
def test_unrelated_neighbours_do_little_harm(model, slice_model, margin):
    rng = np.random.default_rng(0)
    truth, clean = stack_of(
        [DISCS[0], *rng.uniform([-0.5, -0.4, -0.4, 0.1], [1, 0.4, 0.4, 0.3], (4, 4))]
        for _ in range(8)
    )
    sinograms = noisy(clean, 0.03)
    joined = lpd.load(model, geometry=PLANE.stacked(8))(sinograms)
    apart = lpd.load(slice_model, geometry=PLANE)(sinograms)
    assert score(joined, truth) > score(apart, truth) - margin


@pytest.mark.slow
def test_a_cone_is_ahead_of_tv():
    g = lpd.ConeBeam((32,) * 3, 1.0, 20, (40, 40), 2.0, 80, 80)
    truth, clean = ellipsoids(g)
    views = noisy(clean, 0.05)
    assert score(lpd.load("general", geometry=g)(views), truth) > best_tv(views, g, truth)


def test_the_end_slices_of_a_rod_that_leaves_the_cone_do_not_glow():
    g = lpd.ConeBeam((32,) * 3, 1.0, 40, (32, 40), 2.0, 80, 80)
    _, views = ellipsoids(g, [(1.0, (0, 0, 0), (50, 0.8, 0.8))])
    core = lpd.load("general", geometry=g)(noisy(views, 0.01))[:, 11:21, 11:21].mean((1, 2))
    assert core.tolist() == pytest.approx([1] * 32, abs=0.05)
