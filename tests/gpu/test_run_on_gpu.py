"""`lpd run`, through the code for a GPU."""

import cuda_stand_in
import numpy as np
import pytest
import torch
from helpers import TINY, TINY_DATA, write_store

import lpd
import lpd.models
from lpd.ct.projectors.choice import import_problem
from lpd.networks.conv_block import ConvBlock
from lpd.training.module import ReconstructionModule

pytest.importorskip("triton")
USUAL = "triton" if import_problem("astra") else "astra"
ON_GPU = ["trainer.accelerator=cuda", "trainer.precision=32-true", "compile=false"]
SHORT = [*TINY_DATA, "trainer.max_steps=2"]
TINY = [*TINY, "data.batch_size=1"]
RUNS = {
    "fbp": [*TINY_DATA, "method.cutoff=1"],
    "tv": [*TINY_DATA, "method.iterations=5", "method.weight=1"],
    "sirt": [*TINY_DATA, "method.iterations=3"],
    "cgls": [*TINY_DATA, "method.iterations=3"],
    "pwls": [*TINY_DATA, "method.iterations=3", "method.weight=1"],
    "pnp": [*TINY_DATA, "method.iterations=2", "method.weight=1"],
    "dip": [*TINY_DATA, "method.iterations=3"],
    "mlem": [
        "data=pet",
        "data.size=16",
        "data.val_count=1",
        "data.test_count=1",
        "method.iterations=2",
        "method.smoothing=1",
    ],
    "noise2inverse": SHORT,
    "unet": SHORT,
    "residual": TINY,
    "gradient": TINY,
    "pdhg": [*SHORT, "method.iterations=2"],
    "primal": TINY,
    "primal_dual": [*TINY, "recompute=true"],
    "primal_dual_fbp": TINY,
    "general": [*SHORT, "method.iterations=3"],
}


def test_the_stand_in_refuses_what_cuda_refuses(gpu):
    x = torch.ones(3, device="cuda")
    with pytest.raises(RuntimeError, match="same device"):
        x + torch.ones(3)
    with pytest.raises(TypeError, match="numpy"):
        (2 * x).numpy()
    with pytest.raises(RuntimeError, match="generator"):
        torch.rand(3, device="cuda", generator=torch.Generator())


def test_every_method_is_run():
    ours = {name for name, kind in lpd.Method.known.items() if kind.__module__.startswith("lpd.")}
    assert ours == RUNS.keys()


@pytest.mark.slow
@pytest.mark.parametrize("method", RUNS)
def test_a_run_on_the_gpu_scores_as_on_the_cpu(gpu, train, said, method):
    options = [f"method={method}", *RUNS[method]]
    there = train("gpu", *options, *ON_GPU)
    operator = "triton" if method in ("tv", "pwls", "mlem") else USUAL
    assert f"on the {operator} operator (cuda:0)" in said.text
    if there.get("steps"):
        options += ["weights=gpu", "train=false"]
    here = train("cpu", *options, "trainer.accelerator=cpu")
    assert there["psnr"] == pytest.approx(here["psnr"], abs=1)


@pytest.mark.slow
@pytest.mark.parametrize("method", RUNS)
def test_every_method_gives_the_same_through_triton(train, said, method):
    options = [f"method={method}", *RUNS[method], *ON_GPU[1:]]
    there = train("triton", *options, "operator=triton")
    assert "on the triton operator" in said.text
    if there.get("steps"):
        options += ["weights=triton", "train=false"]
    here = train("native", *options, "operator=native", "trainer.accelerator=cpu")
    assert there["psnr"] == pytest.approx(here["psnr"], abs=0.05)


@pytest.mark.parametrize("data", ["ellipses", "mayo"])
def test_the_papers_training_step_does_not_wait(stand_in, train, monkeypatch, data):
    step, seen = ReconstructionModule.training_step, []

    def watched(module, *arguments):
        seen.append(cuda_stand_in.waits[:])
        cuda_stand_in.waits.clear()
        return step(module, *arguments)

    monkeypatch.setattr(ReconstructionModule, "training_step", watched)
    options = [*TINY, *ON_GPU, "operator=triton", "trainer.log_every_n_steps=100"]
    if data == "mayo":
        options += ["data=mayo", f"data.path={write_store('s.h5')}", "data.downscale=32"]
    train("run", *options)
    assert seen[3] == []  # from the third step's start to the fourth's


def test_a_loss_that_is_not_finite_stops_a_gpu_at_its_next_row(gpu, train):
    options = [*TINY, *ON_GPU, "recipe.lr=1e30", "trainer.log_every_n_steps=3"]
    with pytest.raises(lpd.LpdError, match="loss is not finite at step 3"):
        train("run", *options)


def test_cuda_graphs_train_as_eager_steps_do(gpu, train, monkeypatch):
    def capture(step, sample, allow_unused_input):
        step(*sample)  # to warm up
        cuda_stand_in.waits.clear()
        torch.autograd.grad(step(*sample).sum(), [*step.parameters()], allow_unused=True)
        captured.append(cuda_stand_in.waits[:])
        return step

    captured, is_real = [], torch.cuda.get_device_name() != "Stand-in"
    if not is_real:
        monkeypatch.setattr(torch.cuda, "make_graphed_callables", capture)
    options = [*TINY, *ON_GPU, "operator=triton"]
    graphed, eager = train("a", *options, "cuda_graph=true"), train("b", *options)
    assert graphed["psnr"] == pytest.approx(eager["psnr"], abs=0.05)
    assert is_real or captured == [[]]
    with pytest.raises(lpd.LpdError, match="needs operator=triton"):
        train("c", *TINY, *ON_GPU, "operator=native", "cuda_graph=true")


def test_only_training_may_round_to_tf32(gpu, train, monkeypatch):
    forward, allowed = ConvBlock.forward, set()

    def watched(block, *arguments):
        allowed.add((torch.is_grad_enabled(), torch.backends.cudnn.allow_tf32))
        return forward(block, *arguments)

    monkeypatch.setattr(ConvBlock, "forward", watched)
    train("run", *TINY, *ON_GPU)
    assert allowed == {(True, True), (False, False)} and torch.backends.cudnn.allow_tf32


@pytest.mark.parametrize(
    ("devices", "rank", "index"), [("[1]", 0, 1), ("[3,2]", 1, 2), ("'2,'", 0, 2), ("4", 3, 3)]
)
def test_each_rank_tries_its_own_gpu(stand_in, train, monkeypatch, devices, rank, index):
    def full(chosen):
        raise RuntimeError(f"CUDA error: out of memory on {chosen}")

    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setattr(torch.cuda, "set_device", full)
    monkeypatch.setenv("LOCAL_RANK", str(rank))
    with pytest.raises(lpd.LpdError, match=f"GPU {index} has no free memory"):
        train("run", *TINY, f"trainer.devices={devices}")


def test_counts_past_32_bits_keep_their_mean_and_noise(gpu):
    noisy = lpd.PoissonNoise(photons=1e11, mu=1.0)(torch.ones(100, 100, device="cuda").double())
    assert noisy.mean().item() == pytest.approx(1, abs=1e-6)
    assert noisy.std().item() == pytest.approx((1e11 / np.e) ** -0.5, rel=0.05)
