"""Stacks in three dimensions, `--keep-detail` and `--check`."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
import zarr
from helpers import DISCS, discs, parallel, psnr_inside, relative_error

import lpd
from lpd.core import cost
from lpd.ct.extent import covering
from lpd.ct.inference import choice
from lpd.io.volumes.zarr_store import VolumeStore

G = parallel(np.r_[0:180:7.5], 24)
TRUTH, CLEAN = map(
    np.stack, zip(*(discs(G, 9 + 2 * np.sin(z / 6)) for z in range(40)), strict=True)
)
NOISY = CLEAN + 0.02 * np.random.default_rng(0).standard_normal(CLEAN.shape, "f")
SCAN = ["--angles", "0:172.5", "--axis", 11.5, "--layout", "sad", "--no-repair"]
LINE = ["reconstruct", "scan.npy", "out.npy", "--overwrite", *SCAN]
TV = ["--model", "tv", "--weight", 0.1, "--iterations", 100]


@pytest.fixture(autouse=True)
def _scan(_seeded, monkeypatch):
    np.save("scan.npy", NOISY)
    monkeypatch.setattr(choice, "TILED_COST", choice.TILED_COST._replace(slab_values=16 * 576))
    monkeypatch.setattr(cost, "_ITERATIVE_SLAB_VALUES", 16 * 576)


def test_tv_is_3d_only_when_asked_and_has_no_seams(cli, solved):
    assert "3D" not in cli(*LINE, *TV)
    assert relative_error(np.load("out.npy"), lpd.tv(NOISY, G, 0.1, 100)) < 1e-4
    alone = psnr_inside(np.load("out.npy"), TRUTH, G)
    solved.clear()
    assert "neighbouring slices, so it works in 3D" in cli(*LINE, *TV, "--neighbours")
    assert len(solved) > 2
    whole = psnr_inside(lpd.tv(NOISY, G.stacked(40), 0.1, 100), TRUTH, G)
    assert psnr_inside(np.load("out.npy"), TRUTH, G) == pytest.approx(whole, abs=0.02)
    assert whole > alone + 1 and json.loads(Path("out.json").read_text())["neighbours"]


def test_a_network_with_neighbours_gets_them_where_rows_adjoin(cli, solved):
    model = lpd.new_model("general", G, reach=1, iterations=1, width=4)
    for weights in model.parameters():
        torch.nn.init.normal_(weights, std=0.1)
    lpd.save(model, "near.safetensors")
    line = [*LINE, "--model", "near.safetensors", "--row-spacing", 2]
    assert "neighbouring slices, 2 mm apart" in cli(*line) and len(solved) > 2
    whole, alone = (lpd.load("near.safetensors", geometry=g)(NOISY) for g in (G.stacked(40, 2), G))
    assert relative_error(np.load("out.npy"), whole) < relative_error(alone, whole) / 4
    assert "3D" not in cli(*line, "--no-neighbours")
    assert relative_error(np.load("out.npy"), alone) < 1e-3
    assert "do not adjoin" in cli(*line, "--slices", "::8")
    assert relative_error(np.load("out.npy"), alone[::8]) < 1e-3


def test_a_model_without_neighbours_refuses_them(cli):
    for name in ("fbp", "general-2"):
        with pytest.raises(SystemExit, match="one slice at a time"):
            cli(*LINE, "--model", name, "--neighbours")


def test_a_store_with_neighbours_goes_on(cli, monkeypatch):
    line, write = ["reconstruct", "scan.npy", "out.zarr", *SCAN, *TV], VolumeStore.write

    def stopping(store, first, *rest):
        if first:
            raise lpd.LpdError("Stopped.")
        write(store, first, *rest)

    with monkeypatch.context() as patch, pytest.raises(SystemExit, match="Stopped"):
        patch.setattr(VolumeStore, "write", stopping)
        cli(*line, "--neighbours")
    with pytest.raises(SystemExit, match="changed: neighbours"):
        cli(*line)
    cli(*LINE, *TV, "--neighbours")
    monkeypatch.setattr(cost, "_ITERATIVE_SLAB_VALUES", 2**24)
    assert "Going on: 1 of" in cli(*line, "--neighbours")
    np.testing.assert_array_equal(zarr.open_array("out.zarr/0")[:], np.load("out.npy"))


def test_keeping_detail_gives_back_a_faint_spot_and_the_noise(cli):
    g = parallel(np.r_[0:180:2], 48)
    noise = 0.02 * np.random.default_rng(0).standard_normal(g.sinogram_shape, "f")
    tables = DISCS[:1], [DISCS[0], (0.1, 0, 0, 0.15)]
    (plain, without), (spotted, with_spot) = (discs(g, 20, table) for table in tables)
    np.save("scan.npy", np.stack([without, with_spot]) + noise)
    line = [*LINE, "--angles", "0:178", "--axis", 23.5, *TV, "--weight", 2]
    spot, contrasts, noises = spotted - plain > 1.4e-3, [], []
    for share in (0, 0.5, 1):
        cli(*line, "--keep-detail", share)
        images = np.load("out.npy")
        contrasts.append((images[1] - images[0])[spot].mean() / 1.5e-3)
        noises.append(images[0, 16:32, 16:32].std())
    assert contrasts[0] < 0.6 and contrasts[2] == pytest.approx(1, abs=0.08)
    assert contrasts[1] == pytest.approx((contrasts[0] + contrasts[2]) / 2, abs=1e-3)
    assert noises == sorted(noises)
    for wrong in ("1.5", "nan", "-0.1"):
        with pytest.raises(SystemExit, match="from 0 to 1"):
            cli(*line, "--keep-detail", wrong)


def test_the_check_of_a_stack_has_3d_tv(cli):
    printed = cli(*LINE, "--slices", "10:14", "--check")
    assert "3D TV" in printed and "of slices 10 to 13" in printed and "took away" in printed
    assert "3D TV" not in cli(*LINE, "--slices", "10:12", "--check", "--no-neighbours")


def test_slabs_share_a_grid_that_holds_the_object_at_every_height(cli, monkeypatch):
    grids = []
    monkeypatch.setattr(
        "lpd.ct.forward_models.covering", lambda *a: grids.append(covering(*a)) or grids[-1]
    )
    np.save("scan.npy", [discs(G, 4 if z < 30 else 11)[1] for z in range(40)] + NOISY - CLEAN)
    cli(*LINE, *TV, "--size", 10, "--pixel-size", 1, "--neighbours")
    sides = {grid.image_shape[-1] for grid in grids}
    assert len(grids) > 2 and len(sides) == 1 and min(sides) > 10
    assert np.load("out.npy").shape == (40, 10, 10)
