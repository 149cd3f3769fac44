import numpy as np
import pytest
import torch
from scipy import stats
from scipy.ndimage import convolve1d
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

import lpd
from lpd.ct import noise_and_lesions as measures
from lpd.scores.paired import paired_test

SPACING = 0.7, 0.5


def test_the_public_scores_take_one_image_or_many():
    rng = np.random.default_rng(0)
    truth = rng.random((2, 3, 20, 24))
    images = truth + rng.normal(0, 0.1, truth.shape)
    one, reach = (truth[1, 2], images[1, 2]), np.ptp(truth[1, 2])
    assert lpd.psnr(images, truth)[1, 2] == pytest.approx(
        peak_signal_noise_ratio(*one, data_range=reach)
    )
    assert lpd.ssim(*one[::-1]).item() == pytest.approx(
        structural_similarity(*one, data_range=reach), abs=1e-5
    )
    with pytest.raises(lpd.LpdError, match="one shape"):
        lpd.psnr(images, truth[0])


def test_the_public_noise_needs_no_generator():
    clean = torch.full((200, 200), 50.0)
    assert lpd.GaussianNoise(0.1)(clean).std() == pytest.approx(5, rel=0.02)
    sigma = (1e4 * np.exp(-1)) ** -0.5 / 0.02
    assert lpd.PoissonNoise(1e4, 0.02)(clean).std() == pytest.approx(sigma, rel=0.02)


def test_white_noise_has_a_flat_spectrum_whatever_lies_beneath():
    rng = np.random.default_rng(0)
    draws = 100 * rng.random((24, 32)) + rng.normal(0, 3, (300, 24, 32))
    rings, power = measures.radial_means(*measures.noise_power(draws, SPACING), 0.1, 0.7)
    np.testing.assert_allclose(rings, np.arange(8) / 10)
    np.testing.assert_allclose(power, 3**2 * 0.7 * 0.5, rtol=0.15)


def test_filtered_noise_has_its_filters_spectrum():
    white = np.random.default_rng(0).normal(0, 1, (3000, 8, 16))
    smooth = convolve1d(white, [0.25, 0.5, 0.25], -1, mode="wrap")
    power = measures.noise_power(smooth, SPACING)[1].reshape(8, 16).mean(0)
    expected = 0.35 * np.cos(np.pi * np.fft.fftfreq(16)) ** 4
    np.testing.assert_allclose(power, expected, atol=0.01)


def test_the_observer_finds_the_ideal_ones_detectability_and_its_interval_covers_it():
    """In white noise, the ideal d' of a signal that the channels span is its norm over sigma."""
    rng, channels = np.random.default_rng(0), measures.channels(14, SPACING, 2.5)
    signal = channels[0] - 0.3 * channels[1]
    signal *= 1.5 * 2 / np.linalg.norm(signal)
    found = []
    for _ in range(300):
        scans = 50 * rng.random((3, 1, 14, 14)) + rng.normal(0, 2, (2, 3, 6, 14, 14))
        scans[1] += signal
        found.append(measures.detectability(*np.einsum("hodyx,cyx->hodc", scans, channels)))
    values, low, high = np.transpose(found)
    assert np.mean(values**2) == pytest.approx(1.5**2, rel=0.08)
    assert np.mean((low < 1.5) & (high > 1.5)) == pytest.approx(0.95, abs=0.03)


def test_the_channels_catch_most_of_a_disc():
    disc = measures.disc(40, SPACING, 5)
    assert disc.sum() * 0.35 == pytest.approx(np.pi * 2.5**2, rel=0.01)
    basis = np.linalg.qr(measures.channels(40, SPACING, 5).reshape(4, -1).T)[0]
    assert np.linalg.norm(disc.ravel() @ basis) > 0.93 * np.linalg.norm(disc)


def test_the_paired_test_is_students():
    differences = np.array([0.3, 0.1, 0.5, -0.1, 0.4])
    error = differences.std(ddof=1) / 5**0.5
    expected = 0.24, 0.24 - 2.7764 * error, 0.24 + 2.7764 * error, 2 * stats.t.sf(0.24 / error, 4)
    assert paired_test(differences) == pytest.approx(expected, abs=1e-4)
    assert paired_test([0.3]) == (0.3, None, None, None)
