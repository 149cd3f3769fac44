"""The C kernels between the general network's blocks, against torch in float64."""

import shutil

import numpy as np
import pytest
import torch
from torch.nn.functional import avg_pool2d, interpolate

from lpd.networks import bfloat16, fused_features

pytestmark = pytest.mark.skipif(not bfloat16.is_available(), reason="needs AVX-512 BF16 and cc")


def assert_rounded(found, expected):
    torch.testing.assert_close(found.double(), expected, rtol=2**-8, atol=1e-5)


@pytest.mark.parametrize("seed", range(12))
def test_each_is_the_exact_result_rounded_once(seed):
    rng = np.random.default_rng(seed)
    channels, rows, columns = 4 * int(rng.integers(1, 13)), *rng.integers(1, 50, 2).tolist()
    slices = list(torch.randn(3, 1, channels, rows, columns).bfloat16())
    x, weights = slices[0], torch.randn(channels, 3 * channels).bfloat16()
    mixed = torch.einsum("oi,birc->borc", weights.double(), torch.cat(slices, 1).double())
    assert_rounded(fused_features.mixed(weights, slices), mixed)

    gains, shifts = torch.randn(2, 1, channels, 1, 1)
    parts = [x[:, :3], x[:, 3:].float() / 3]
    modulated = fused_features.modulated(parts, gains, shifts)
    assert_rounded(modulated, torch.cat(parts, 1).double() * gains + shifts)

    fine = torch.randn(1, channels, 2 * rows, 2 * columns).bfloat16()
    assert_rounded(fused_features.halved(fine), avg_pool2d(fine.double(), 2))

    odd = seed % 2
    fine = fine[..., odd:, odd:].contiguous()
    doubled = interpolate(x.double(), scale_factor=2)[..., : 2 * rows - odd, : 2 * columns - odd]
    expected = fine + doubled
    fused_features.add_doubled(fine, x)
    assert_rounded(fine, expected)


def test_they_leave_to_torch_what_they_cannot_do():
    x = torch.ones(1, 4, 6, 6)
    with torch.autocast("cpu"), torch.no_grad():
        others = [x.double(), x.expand(2, -1, -1, -1).clone(), x[..., ::2]]
        assert fused_features.suit(x) and not any(map(fused_features.suit, others))
    with torch.autocast("cpu"):
        assert not fused_features.suit(x)  # They have no gradients.


def test_a_later_process_needs_no_compiler(monkeypatch):
    monkeypatch.setenv("PATH", "")
    assert not shutil.which("cc") and bfloat16._library.__wrapped__() is not None
