"""`lpd reconstruct`, through the code for a GPU."""

import json
from pathlib import Path

import astra_stand_in
import numpy as np
import pytest
from helpers import discs, parallel, relative_error
from orbits import BALL, ROD, circle, helix, integrals

from lpd.ct.projectors.choice import import_problem

pytest.importorskip("triton")
pytest.importorskip("lpd.ct.inference.pipeline", reason="needs the readers' libraries")
USUAL = "triton" if import_problem("astra") else "astra"
CONE = "--source-distance 100 --detector-distance 100 --detector-spacing 2 --layout sad"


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
        ("--model general --keep-detail 0.5", USUAL),
        ("--model cgls --iterations 5", USUAL),
        ("--model tv --weight 0.1 --iterations 10 --neighbours", "triton"),
    ],
)
def test_a_stack_is_reconstructed_as_on_the_cpu(gpu, cli, flags, operator):
    save_stack()
    there, here, said, record = both_ways(cli, "scan.npz", f"{flags} --axis 15.5 --layout sad")
    assert relative_error(there, here) < 0.05
    assert (record["device"], record["operator"]) == ("cuda", operator)
    assert "on the CPU" not in said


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


@pytest.mark.skipif(USUAL != "astra", reason="needs ASTRA")
def test_slabs_are_halved_when_astra_runs_out_of_memory(stand_in, cli, monkeypatch):
    from lpd.ct.inference import solvers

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
