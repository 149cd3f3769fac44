"""Memory, the disk, and a GPU. Mocks stand in for the GPU: none of this has run on one."""

import json
import re
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from helpers import ellipsoids, relative_error

import lpd
from lpd.ct.inference import room, slabs, solvers

CONE = lpd.ConeBeam((70, 32, 32), 1.0, 40, (70, 32), 2.0, 150, 150)
DATA = ellipsoids(CONE)[1]
SCAN = "--angles 40 --layout sad --source-distance 150 --detector-distance 150 --detector-spacing 2"
LINE = ["reconstruct", "cone.npy", "out.npy", "--overwrite", *SCAN.split(), "--beam", "cone"]
FDK = [*LINE, "--model", "fbp"]


@pytest.fixture(autouse=True)
def _scan(_seeded):
    np.save("cone.npy", DATA)


def advice(cli, line, cause):
    with pytest.raises(SystemExit, match=cause) as refusal:
        cli(*line)
    assert not Path("out.npy").exists()
    return [each.split() for each in re.findall(r"--\w+ [\d:]+", str(refusal.value))]


def test_slabs_get_thinner_to_fit_in_memory(cli, monkeypatch, solved):
    monkeypatch.setattr(room, "free_memory", lambda: 1e6)
    assert "to fit in memory" in cli(*FDK) and len(solved) > 2
    assert relative_error(np.load("out.npy"), lpd.fbp(DATA, CONE)) < 1e-4


def test_too_little_memory_is_refused_with_the_binning_that_fits(cli, monkeypatch):
    monkeypatch.setattr(room, "free_memory", lambda: 1e5)
    (flags,) = advice(cli, FDK, "of memory")
    cli(*FDK, *flags)
    assert flags == ["--bin", "2"] and np.load("out.npy").shape == (35, 16, 16)


def test_too_small_a_disk_is_refused_with_what_fits(cli, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1e5))
    ways = advice(cli, FDK, "Free some space")
    assert [flags[0] for flags in ways] == ["--bin", "--slices"]
    for flags in ways:
        cli(*FDK, *flags)
        assert 3e4 < np.load("out.npy").nbytes <= 1e5


def test_a_containers_limit_counts(monkeypatch):
    Path("groups/job/step").mkdir(parents=True)
    Path("own").write_text("0::/job/step\n")
    stat = "active_file 100\ninactive_file 200\n"
    for name, text in {"max": "5000", "current": "4000", "stat": stat}.items():
        Path(f"groups/job/memory.{name}").write_text(text)
    monkeypatch.setattr(room, "_CGROUP_ROOT", Path("groups"))
    monkeypatch.setattr(room, "_OWN_CGROUPS", Path("own"))
    assert room.free_memory() == 1300


@pytest.fixture
def gpu(monkeypatch):
    """Slabs are told that they go to a GPU, and stay where they are."""
    to, cuda = torch.Tensor.to, torch.device("cuda")
    monkeypatch.setattr(slabs, "choose_device", lambda _: cuda)
    monkeypatch.setattr(slabs, "free_gpu_memory", lambda _: 1e12)
    monkeypatch.setattr(
        torch.Tensor, "to", lambda x, *a, **k: x if a and a[0] is cuda else to(x, *a, **k)
    )


@pytest.mark.parametrize("is_foreseen", [True, False])
def test_a_gpu_takes_slabs_that_it_has_room_for(cli, gpu, monkeypatch, is_foreseen):
    tried, fbp = [], solvers.fbp

    def small(rows, g, *rest, **options):
        tried.append(g.image_shape[0])
        if tried[-1] > 16:
            raise torch.OutOfMemoryError
        return fbp(rows, g, *rest, **options)

    monkeypatch.setattr(solvers, "fbp", small)
    if is_foreseen:
        monkeypatch.setattr(slabs, "free_gpu_memory", lambda _: 2e6)
    assert ("ran out of memory" in cli(*FDK)) != is_foreseen
    assert 8 < max(tried) <= 16 if is_foreseen else tried[:3] == [64, 32, 16]
    assert relative_error(np.load("out.npy"), lpd.fbp(DATA, CONE)) < 1e-4


def test_a_gpu_without_a_projector_says_so(cli, gpu, monkeypatch):
    monkeypatch.setattr("lpd.ct.projectors.choice.import_problem", lambda _: "no such module")
    line = [*LINE, "--bin", 4, "--model", "sirt", "--iterations", 2]
    assert re.search("projections run on the CPU.*Triton cannot be imported", cli(*line))
    record = json.loads(Path("out.json").read_text())
    assert (record["operator"], record["device"]) == ("native", "cuda")
    assert "on the CPU" not in cli(*line, "--operator", "native")


def test_the_operator_is_used_and_recorded(cli):
    pytest.importorskip("astra")
    line = [*LINE[:-1], "fan", "--slices", "35:36", "--model", "tv", "--weight", 1]
    results = []
    for operator in ("native", "astra"):
        cli(*line, "--iterations", 20, "--operator", operator)
        assert json.loads(Path("out.json").read_text())["operator"] == operator
        results.append(np.load("out.npy"))
    assert 1e-4 < relative_error(*results) < 0.1
    for operator, cause in [("astra", "no cone beam"), ("tomosipo", "needs a CUDA"), ("x", "auto")]:
        with pytest.raises(SystemExit, match=cause):
            cli(*LINE, "--operator", operator)
