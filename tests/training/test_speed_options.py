import logging
import os
import subprocess
import sys

import numpy as np
import pytest
import torch
from helpers import relative_error
from torch.nn.functional import conv2d, prelu

from lpd.networks import bfloat16, conv_block
from lpd.networks.conv_block import ConvBlock
from lpd.training.assembly import speed


@pytest.fixture
def warnings(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("lpd"), "propagate", True)
    return caplog


@pytest.mark.parametrize("seed", range(24))
def test_fused_layer_is_exact_on_small_integers(seed):
    """bfloat16 holds them exactly, so any difference from torch is a bug."""
    rng = np.random.default_rng(seed)
    batch, inputs, outputs, rows, columns = rng.integers(
        1, [3, 12, 14, 70, 600 if seed % 5 else 40]
    ).tolist()
    x, slopes, weight, bias, dy = (
        torch.randint(-2, 3, shape).float().requires_grad_()
        for shape in [
            (batch, inputs, rows, columns),
            (inputs,),
            (outputs, inputs, 3, 3),
            (outputs,),
            (batch, outputs, rows, columns),
        ]
    )
    leaves = [x, weight, bias] + [slopes] * (seed % 2)
    expected = conv2d(prelu(x, slopes) if seed % 2 else x, weight, bias, padding=1)
    source, target = ([torch.float32, torch.bfloat16][seed >> bit & 1] for bit in (1, 2))
    torch.set_num_threads(1 + seed % 3)
    try:
        result = bfloat16.prelu_conv(
            x.to(source), slopes if seed % 2 else None, weight, bias, target
        )
        gradients = torch.autograd.grad(result, leaves, dy.to(target))
    finally:
        torch.set_num_threads(1)
    assert torch.equal(result.float(), expected)
    assert all(map(torch.equal, gradients, torch.autograd.grad(expected, leaves, dy)))


@pytest.mark.slow
def test_the_plain_form_is_exact_too(tmp_path):
    """As on a CPU without the instructions, which is another one's only form."""
    settings = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    command = [sys.executable, "-m", "pytest", __file__, "-k", "small_integers or rounds_as"]
    done = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


@pytest.mark.parametrize("shape", [(1, 2, 1, 1), (1, 6, 9, 300), (2, 14, 70, 37)])
def test_mixing_is_exact_on_small_integers(shape):
    parts = [torch.randint(-2, 3, shape).bfloat16() for _ in range(3)]
    weight = torch.randint(-2, 3, (shape[1], 3 * shape[1])).float()
    expected = conv2d(torch.cat(parts, 1).float(), weight[..., None, None])
    assert torch.equal(bfloat16.mixed(weight, parts).float(), expected)


def test_it_rounds_as_torch_does():
    x = torch.cat([torch.randn(995), torch.tensor([1 + 2**-8, 1 + 3 * 2**-8, 0, 0, torch.nan])])
    weight = torch.zeros(1, 1, 3, 3)
    weight[..., 1, 1] = 1
    y = bfloat16.prelu_conv(x.view(1, 1, 1, -1), None, weight, torch.zeros(1), torch.float32)
    assert torch.equal(y.flatten()[:-2], x.bfloat16().float()[:-2]) and y[..., -1].isnan()


def test_a_fused_block_stays_close_to_float32(monkeypatch):
    monkeypatch.setattr(bfloat16, "is_fast", lambda: True)
    block, x = ConvBlock(6, 5, 32), torch.randn(2, 6, 40, 70)
    expected = block(x).detach()
    speed.compile_blocks(block, "bf16-mixed", "cpu")
    with torch.autocast("cpu"):
        result = block(x)
    assert "_Layer" in result.grad_fn.name() and result.dtype == torch.float32
    assert relative_error(result.detach(), expected) < 0.01
    assert torch.equal(block(x), expected)


@pytest.mark.parametrize("seed", range(12))
def test_inference_in_strips_equals_the_whole_image(seed, monkeypatch):
    monkeypatch.setattr(conv_block, "STRIP_PIXELS", 600)
    batch, rows, columns = np.random.default_rng(seed).integers(1, [6, 100, 40]).tolist()
    block, x = ConvBlock(3, 2, 4), torch.randn(batch, 3, rows, columns)
    for weight in block.parameters():
        weight.data.normal_(std=0.3)  # Biases too: they make a wrong border show.
    whole = block(x)
    with torch.no_grad():
        torch.testing.assert_close(block(x), whole, atol=1e-4, rtol=1e-4)


def test_a_frozen_block_passes_gradients_to_its_input():
    block, x = ConvBlock(2, 1, 4).double().requires_grad_(False), torch.randn(1, 2, 5, 5).double()
    assert torch.autograd.gradcheck(block, x.requires_grad_())


@pytest.mark.slow
def test_a_block_compiled_by_torch_has_the_same_gradients(monkeypatch):
    monkeypatch.setattr("torch._inductor.config.cpp.vec_isa_ok", False)  # Its probes take seconds.
    block, x = ConvBlock(2, 1, 4), torch.randn(1, 2, 8, 8)
    block.slopes.data.normal_()
    monkeypatch.setattr(speed, "use_fused_kernel", lambda _: False)

    def gradients():
        result = block(x)
        return result.grad_fn.name(), torch.autograd.grad(result.sum(), list(block.parameters()))

    _, expected = gradients()
    speed.compile_blocks(block, "bf16-mixed", "cpu")  # In float32, a CPU compiles nothing.
    if not speed._compiler_works("cpu"):
        pytest.skip("needs a C++ compiler")
    name, compiled = gradients()
    assert "Compiled" in name
    torch.testing.assert_close(compiled, expected)


def test_without_bfloat16_hardware_it_says_so(monkeypatch, warnings):
    monkeypatch.setattr(torch.cpu, "get_capabilities", dict)
    assert speed.usable_precision("bf16-mixed", "cpu") == "32-true"
    assert "no bfloat16 hardware" in warnings.text


def test_without_a_compiler_it_says_so(monkeypatch, warnings):
    monkeypatch.setenv("CXX", "no-such-compiler")
    monkeypatch.setattr(bfloat16, "is_fast", lambda: False)
    monkeypatch.setattr(speed, "_compiler_works", speed._compiler_works.__wrapped__)
    block = ConvBlock(2, 1, 4)
    speed.compile_blocks(block, "bf16-mixed", "cpu")
    assert not block.fused and "compiler" in warnings.text
