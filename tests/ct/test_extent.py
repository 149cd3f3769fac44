"""How far an object reaches, from its line integrals."""

import numpy as np
import pytest
from helpers import discs

import lpd
from lpd.ct.extent import covering, is_cut_off

G = lpd.ParallelBeam((128, 128), 1, 32, 128, 1)


@pytest.mark.parametrize(("radius", "is_wider"), [(50, False), (64, False), (70, True), (99, True)])
def test_a_disc_is_cut_off_only_if_it_is_wider_than_the_detector(radius, is_wider):
    sinogram = discs(G, radius, [(1, 0, 0, 1)])[1]
    assert is_cut_off(sinogram, G) == is_wider
    assert (covering(sinogram, G).image_shape != G.image_shape) == is_wider


def _noisy(discs_in_radii):
    sinogram = discs(G, 40, discs_in_radii)[1]
    return sinogram + np.random.default_rng(0).normal(0, 0.03, sinogram.shape).astype("f")


def test_thin_posts_outside_the_view_get_room_on_the_grid():
    posts = [(1, 2 * np.cos(angle), 2 * np.sin(angle), 0.16) for angle in (0.4, 2.5, 4.6)]
    sinogram = _noisy([(1, 0, 0, 1), *posts])
    assert not is_cut_off(sinogram, G)
    assert covering(sinogram, G).image_shape[0] / 2 > 2.16 * 40


def test_a_flickering_beam_needs_no_room():
    flicker = np.random.default_rng(1).normal(0, 0.015, (32, 1)).astype("f")
    flicker[::6] += 0.15
    assert covering(_noisy([(1, 0, 0, 1)]) + flicker, G).image_shape == G.image_shape
