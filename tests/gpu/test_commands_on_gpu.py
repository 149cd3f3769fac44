"""`lpd run` and `lpd reconstruct`, through the code for a GPU."""

import json
from pathlib import Path

import astra_stand_in
import cuda_stand_in
import numpy as np
import pytest
import torch
from helpers import TINY, TINY_DATA, discs, parallel, relative_error
from orbits import BALL, ROD, circle, helix, integrals

import lpd
from lpd.ct.inference import solvers
from lpd.training.module import ReconstructionModule

ON_GPU = ["trainer.accelerator=cuda", "trainer.precision=32-true", "compile=false"]
SHORT = [*TINY_DATA, "trainer.max_steps=2"]
RUNS = {
    "fbp": [*TINY_DATA, "method.cutoff=1"],
    "tv": [*TINY_DATA, "method.iterations=5", "method.weight=1"],
    "sirt": [*TINY_DATA, "method.iterations=3"],
    "cgls": TINY_DATA,
    "pwls": [*TINY_DATA, "method.iterations=3", "method.weight=1"],
    "pnp": [*TINY_DATA, "method.iterations=2", "method.weight=1"],
    "dip": [*TINY_DATA, "method.iterations=3"],
    "mlem": ["data=pet", "data.size=16", "data.val_count=1", "data.test_count=1"],
    "noise2inverse": SHORT,
    "unet": SHORT,
    "residual": TINY,
    "gradient": TINY,
    "pdhg": [*SHORT, "method.iterations=2"],
    "primal": TINY,
    "primal_dual": [*TINY, "recompute=true"],
    "primal_dual_fbp": TINY,
    "general": SHORT,
}
CONE = "--source-distance 100 --detector-distance 100 --detector-spacing 2 --layout sad"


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
    operator = "native" if method in ("tv", "pwls", "mlem") else "astra"
    assert f"on the {operator} operator (cuda:0)" in said.text
    if there.get("steps"):
        options += ["weights=gpu", "train=false"]
    here = train("cpu", *options, "trainer.accelerator=cpu")
    assert there["psnr"] == pytest.approx(here["psnr"], abs=1)


def test_a_training_step_hardly_waits_for_the_gpu(stand_in, train, monkeypatch):
    step, seen = ReconstructionModule.training_step, []

    def watched(module, *arguments):
        seen.append(cuda_stand_in.waits[:])
        cuda_stand_in.waits.clear()
        return step(module, *arguments)

    monkeypatch.setattr(ReconstructionModule, "training_step", watched)
    train("run", "method=primal_dual", *TINY, *ON_GPU, "trainer.log_every_n_steps=100")
    # From the third step's start to the fourth's: the loss, Lightning's logs and the next batch.
    assert seen[3].count("tolist") == 1 and "synchronize" not in seen[3] and len(seen[3]) <= 6


def both_ways(cli, source, flags):
    """The GPU's volume, the CPU's, what the GPU's job said, and its record."""
    said = cli("reconstruct", source, "gpu.npy", *flags.split())
    cli("reconstruct", source, "cpu.npy", *flags.split(), "--device", "cpu")
    return np.load("gpu.npy"), np.load("cpu.npy"), said, json.loads(Path("gpu.json").read_text())


def save_stack():
    degrees = np.arange(0, 180, 6)
    rows = [discs(parallel(degrees, 32), radius)[1] for radius in (12, 13, 14)]
    np.savez("scan.npz", sinogram=rows, angles=degrees)


@pytest.mark.parametrize(
    ("flags", "operator"),
    [
        ("--model fbp", "native"),
        ("--model general --keep-detail 0.5", "astra"),
        ("--model cgls --iterations 5", "astra"),
        ("--model tv --weight 0.1 --iterations 10 --neighbours", "native"),
    ],
)
def test_a_stack_is_reconstructed_as_on_the_cpu(gpu, cli, flags, operator):
    save_stack()
    there, here, said, record = both_ways(cli, "scan.npz", f"{flags} --axis 15.5 --layout sad")
    assert relative_error(there, here) < 0.05
    assert (record["device"], record["operator"]) == ("cuda", operator)
    assert ("needs an exact transpose" in said) == ("tv" in flags)


def test_the_check_runs_on_the_gpu(gpu, cli):
    save_stack()
    flags = "--model tv --weight 0.1 --iterations 5 --slices 0:1 --axis 15.5 --layout sad --check"
    cli("reconstruct", "scan.npz", "out.npy", *flags.split())
    scores = json.loads(Path("out.json").read_text())["check"]
    assert scores["general"] > scores["FBP"] > 10


@pytest.mark.slow
@pytest.mark.parametrize("model", ["fbp", "sirt --iterations 3"])
@pytest.mark.parametrize("orbit", ["cone", "helix"])
def test_a_volume_is_reconstructed_as_on_the_cpu(gpu, cli, model, orbit):
    degrees, heights = helix(9 if orbit == "helix" else 0, turns=1 + (orbit == "helix"), views=30)
    np.save("scan.npy", integrals(ROD if heights.any() else BALL, circle(degrees, heights), 12))
    flags = f"{CONE} --angles 0:{degrees[-1]} --axis 19.5 --model {model}"
    there, here, said, _ = both_ways(cli, "scan.npy", flags + " --feed 9" * (orbit == "helix"))
    assert relative_error(there, here) < 0.05 and "on the CPU" not in said


def test_slabs_are_halved_when_astra_runs_out_of_memory(stand_in, cli, monkeypatch):
    save_stack()
    solve = solvers.SliceBySlice.solve

    def short_of_memory(solver, slab, data):
        if len(data) > 1:
            astra_stand_in.failures += ["Error performing sub-BP"] * 2
        return solve(solver, slab, data)

    monkeypatch.setattr(solvers.SliceBySlice, "solve", short_of_memory)
    flags = "--model sirt --iterations 5 --axis 15.5 --layout sad"
    said = cli("reconstruct", "scan.npz", "gpu.npy", *flags.split())
    monkeypatch.setattr(solvers.SliceBySlice, "solve", solve)
    cli("reconstruct", "scan.npz", "cpu.npy", *flags.split(), "--device", "cpu")
    assert "ran out of memory" in said
    assert relative_error(np.load("gpu.npy"), np.load("cpu.npy")) < 0.05
