"""Our float32 convolutions against torch's own, in float64."""

import copy

import numpy as np
import pytest
import torch
from helpers import relative_error

from lpd.networks import conv_block, winograd
from lpd.networks.conv_block import ConvBlock


@pytest.fixture(autouse=True)
def _at_any_size(monkeypatch):
    monkeypatch.setattr(winograd, "_MIN_PIXELS", 1)


def is_near_a_kink(block, x):
    """There, rounding decides which of the PReLU's slopes the gradient gets."""
    first = block.convs[0](x)
    second = block.convs[1](torch.prelu(first, block.slopes[0]))
    return min(first.abs().min(), second.abs().min()) < 1e-5


def random_case(seed):
    rng = np.random.default_rng(seed)
    inputs, outputs, width = (int(n) for n in rng.choice([1, 5, 16, 23, 32, 50], 3))
    block = ConvBlock(inputs, outputs, width, relu=seed % 5 == 4)
    for name, parameter in block.named_parameters():
        if not name.endswith("weight"):
            parameter.data.normal_()
    x = torch.randn(rng.integers(1, 4), inputs, *rng.integers(1, 30, 2))
    while is_near_a_kink(block, x):
        x.normal_()
    x = x.contiguous(memory_format=torch.channels_last) if seed % 2 else x
    return block, x, copy.deepcopy(block).double()


@pytest.mark.parametrize("seed", range(12))
def test_a_block_and_its_gradients(seed, monkeypatch):
    block, x, exact = random_case(seed)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1 + seed % 3)
    monkeypatch.setattr(winograd, "follow_torch_threads", lambda: None)
    monkeypatch.setattr(block, "_plain", None)
    pull, results = None, []
    for network, given in [(block, x.requires_grad_()), (exact, x.double())]:
        y = network(given)
        pull = torch.randn(y.shape) if pull is None else pull
        results.append([y.detach(), *torch.autograd.grad(y, [given, *network.parameters()], pull)])
    for ours, theirs in zip(*results, strict=True):
        assert ours.shape == theirs.shape and relative_error(ours, theirs) < 2e-5


def test_a_gradient_can_be_differentiated():
    block, x, exact = random_case(2)
    results = []
    for network, given in [(block, x.requires_grad_()), (exact, x.double())]:
        (slope,) = torch.autograd.grad(network(given).square().sum(), given, create_graph=True)
        results.append(torch.autograd.grad(slope.square().sum(), network.convs[1].weight)[0])
    assert relative_error(*results) < 1e-4


def test_forward_derivatives_still_work():
    block, x, exact = random_case(2)
    ours, theirs = torch.func.jvp(block, (x,), (x,)), torch.func.jvp(exact, *[(x.double(),)] * 2)
    assert relative_error(ours[1].detach(), theirs[1].detach()) < 1e-5


def test_a_wrong_number_of_channels_is_refused():
    with pytest.raises(RuntimeError, match="channels"):
        ConvBlock(5, 5, 16)(torch.ones(1, 6, 8, 8))


@torch.no_grad()
def test_a_large_image_goes_through_in_strips(monkeypatch):
    monkeypatch.setattr(conv_block, "STRIP_PIXELS", 100)
    block, x, seen = ConvBlock(3, 2, 16), torch.randn(2, 3, 70, 9), []
    by_winograd = block._by_winograd
    monkeypatch.setattr(block, "_by_winograd", lambda x: seen.append(x.shape[2]) or by_winograd(x))
    assert relative_error(block(x), block._plain(x)) < 1e-5 and max(seen) == 30
