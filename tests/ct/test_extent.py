"""How far an object reaches, from its line integrals."""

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
