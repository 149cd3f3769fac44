import pickle

import numpy as np
import pytest
from helpers import discs, ellipsoids, parallel, relative_error

import lpd

G = parallel(np.arange(0, 180, 1.5), 64)
FLAGS = {"angles": "0:178.5", "photons": 5e4, "axis": 31.5, "detector_spacing": 1}


def through_metal(body, pins):
    """A beam of two energies, which the pins harden and starve."""
    passed = np.exp(-body) * (0.7 * np.exp(-2.5 * pins) + 0.3 * np.exp(-0.9 * pins))
    np.save("scan.npy", np.random.default_rng(0).poisson(5e4 * passed).astype("u2"))


@pytest.mark.parametrize("level", ["auto", 0.2])
@pytest.mark.parametrize("model", ["fbp", "general"])
def test_the_streak_between_two_pins_goes(cli, level, model):
    truth, body = discs(G, 29, [(1, 0, 0, 0.9), (0.5, 0, 0.5, 0.15)], mu=0.02)
    through_metal(body, discs(G, 29, [(60, -0.55, 0, 0.08), (60, 0.55, 0, 0.08)], mu=0.02)[1])
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in FLAGS.items()]
    assert "--metal auto" in cli("reconstruct", "scan.npy", "plain.npy", *flags, "--model", "fbp")
    said = cli("reconstruct", "scan.npy", "out.npy", *flags, "--metal", level, "--model", model)
    between = np.s_[30:34, 24:40]
    assert relative_error(np.load("plain.npy")[between], truth[between]) > 0.5
    assert relative_error(np.load("out.npy")[between], truth[between]) < 0.15
    assert "through metal" in said and np.load("out.npy")[31, 47] > 2 * truth.max()


def test_a_scan_with_no_metal_stays_as_it_is():
    through_metal(discs(G, 29)[1], 0)
    plain, asked = (lpd.read_scan("scan.npy", **FLAGS, metal=each) for each in (None, "auto"))
    assert np.array_equal(plain[0], asked[0]) and "metal=" not in str(plain.notes)


def test_a_ball_far_from_a_cones_mid_plane_is_found_row_by_row_and_on_a_worker():
    g = lpd.ConeBeam((32, 32, 32), 1, 60, (40, 40), 2, 70, 70)
    body = 0.02 * ellipsoids(g, [(1, (0, 0, 0), (0.9, 0.9, 0.9))])[1].numpy()
    ball = 0.02 * ellipsoids(g, [(80, (0.45, 0.3, 0.2), (0.12, 0.12, 0.12))])[1].numpy()
    through_metal(body, ball)
    scan = lpd.read_scan("scan.npy", geometry=g, layout="sad", photons=5e4, metal="auto")
    whole = scan[:].numpy()
    assert np.abs(whole - body).max() < 0.5 < ball.max() / 8
    assert np.array_equal(pickle.loads(pickle.dumps(scan))[27:29], whole[27:29])


@pytest.mark.parametrize("is_pre_log", [True, False])
def test_an_even_haze_is_taken_out(is_pre_log):
    clean = 4 * discs(G, 29)[1]
    seen = 0.92 * np.exp(-clean) + 0.08
    np.save("scan.npy", seen if is_pre_log else -np.log(seen))
    kind = "transmitted" if is_pre_log else "line-integrals"
    scan = lpd.read_scan("scan.npy", angles="0:178.5", input=kind, scatter=0.08)
    np.testing.assert_allclose(scan[0], clean, atol=1e-3)
    with pytest.raises(lpd.LpdError, match="below 1"):
        lpd.read_scan("scan.npy", scatter=5)
