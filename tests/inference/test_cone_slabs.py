"""TV and the general network on a cone, in slabs."""

from functools import partial

import numpy as np
import pytest
import torch
import zarr
from distributed import LocalCluster
from helpers import ELLIPSOIDS, ellipsoids, psnr_inside

import lpd
from lpd.core.cost import NETWORK
from lpd.ct.inference import room
from lpd.ct.inference.cone_slabs import ConeSlabs
from lpd.io.volumes.zarr_store import VolumeStore

CONE = lpd.ConeBeam((64, 24, 24), 1.0, 20, (64, 24), 2.0, 70, 70)
TRUTH, CLEAN = ellipsoids(CONE, [(1.0, (0, 0, 0), (50, 0.85, 0.8)), *ELLIPSOIDS[1:]])
NOISY = CLEAN + 0.3 * torch.randn(CLEAN.shape, generator=torch.Generator().manual_seed(0))
SCAN = "--angles 20 --layout sad --source-distance 70 --detector-distance 70 --detector-spacing 2"
FLAGS = [*SCAN.split(), "--beam", "cone", "--axis", 11.5, "--no-repair"]
TV = ["--model", "tv", "--weight", 3]


@pytest.fixture(autouse=True)
def _scan(_seeded):
    np.save("cone.npy", NOISY)


def volume(cli, *flags):
    printed = cli("reconstruct", "cone.npy", "out.npy", "--overwrite", *FLAGS, *flags)
    return np.load("out.npy"), printed


def slabs_of(g, thickness=0, cost=NETWORK):
    return ConeSlabs(g, cost, False, partial(lpd.load, "general"), thickness=thickness)


@pytest.mark.slow
@pytest.mark.parametrize(("model", "memory"), [(TV, 0.0029), (["--model", "general-2"], 0.004)])
def test_slabs_give_the_whole_volume_whose_ends_do_not_glow(cli, solved, model, memory):
    whole, _ = volume(cli, *model)
    assert len(solved) == 1
    parts, printed = volume(cli, *model, "--memory", memory)
    assert len(solved) > 3 and "coarser" not in printed
    assert psnr_inside(parts, TRUTH, CONE) > psnr_inside(whole, TRUTH, CONE) - 0.2
    errors = [np.square(each - TRUTH.numpy()).mean((1, 2)) for each in (parts, whole)]
    assert (errors[0] / errors[1]).max() < 1.2
    for each in (parts, whole):
        assert each[[0, -1], 10:14, 10:14].mean() == pytest.approx(1, abs=0.06)


@pytest.mark.slow
def test_with_less_memory_the_rest_is_coarse_and_it_says_so(cli):
    wanted = ["--slices", "58:46:-2"]
    whole, _ = volume(cli, *TV, *wanted)
    parts, printed = volume(cli, *TV, *wanted, "--memory", 0.0016)
    assert "coarser grid" in printed
    truth = TRUTH.numpy()[58:46:-2]
    assert psnr_inside(parts, truth, CONE) > psnr_inside(whole, truth, CONE) - 0.3


def test_a_stopped_cone_goes_on_over_a_cluster(cli, monkeypatch):
    flags, write = [*TV, "--iterations", 5], VolumeStore.write
    line = ["reconstruct", "cone.npy", "out.zarr", *FLAGS, *flags]

    def stopping(store, first, *rest):
        if first:
            raise lpd.LpdError("Stopped.")
        write(store, first, *rest)

    with monkeypatch.context() as patch, pytest.raises(SystemExit, match="Stopped"):
        patch.setattr(VolumeStore, "write", stopping)
        cli(*line, "--memory", 0.003)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with LocalCluster(n_workers=2, threads_per_worker=1, processes=False, **local) as cluster:
        assert "Going on: 1 of" in cli(*line, "--scheduler", cluster.scheduler_address)
    torch.set_num_threads(1)
    expected, _ = volume(cli, *flags, "--memory", 0.003)
    np.testing.assert_array_equal(zarr.open_array("out.zarr/0")[:], expected)


@pytest.mark.parametrize("seed", range(12))
def test_slabs_cover_what_is_asked_and_hold_all_that_their_rays_meet(seed):
    rng = np.random.default_rng(seed)
    rows, pitch = rng.integers(20, 90), rng.uniform(1, 4)
    g = CONE.replace(detector_rows=rows, row_spacing=pitch, row_offset=rng.uniform(-30, 30))
    solver = slabs_of(g.replace(angles=4, height=rng.uniform(-9, 9)), rng.integers(12, 50))
    wanted = range(64)[rng.integers(20) : rng.integers(40, 64)][:: rng.choice([1, 1, -1, 3, -7])]
    slabs = solver.plan(wanted)
    assert [number for slab in slabs for number in slab.slices] == list(wanted)
    assert max(map(solver.held, slabs)) <= solver.thickness
    tall = solver.geometry.part(range(-150, 214), range(rows))
    for slab in slabs:
        crossed, outside = solver.crossed(slab), torch.ones(tall.image_shape)
        outside[crossed.start + 149 : crossed.stop + 151] = 0
        seen = lpd.RayTransform(tall)(outside * torch.from_numpy(tall.field_of_view()))
        assert not seen[slab.rows.start : slab.rows.stop].any()


@pytest.mark.slow
@pytest.mark.parametrize(("side", "height", "most"), [(128, 1024, 1.7e9), (1024, 1024, 11.5e9)])
def test_memory_is_bounded_unasked(side, height, most):
    g = lpd.ConeBeam((height, side, side), 1.0, 720, (height, side), 2.0, 2560, 2560)
    every = range(height)
    solver = room.fitted(slabs_of(g), every, np.inf, room.usual_share(g), None, "")
    assert most / 2 < solver.peak(every) < most
