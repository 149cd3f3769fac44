"""Stacks and cones through `lpd reconstruct`: slabs and resuming."""

import errno
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
import zarr
from helpers import discs, ellipsoids, parallel, relative_error, write_exchange
from ome_zarr.io import parse_url
from ome_zarr.reader import Reader
from PIL import Image

import lpd
from lpd.ct.inference import planning, progress

DEGREES = np.r_[0:180:5.0]
G = parallel(DEGREES, 40)
STACK = np.stack([discs(G, radius)[1] for radius in np.linspace(8, 18, 70)])
FLAGS = ["--model", "fbp", "--axis", "19.5", "--detector-spacing", "0.5", "--row-spacing", "2"]
EXPECTED = 2 * lpd.fbp(STACK, G).numpy()
CONE = lpd.ConeBeam((70, 24, 24), 1.0, 40, (70, 24), 2.0, 150, 150)
CONE_FLAGS = (
    "--angles 40 --layout sad --source-distance 150 --detector-distance 150 --detector-spacing 2"
)


@pytest.fixture(autouse=True)
def _scan(_seeded):
    counts = 2e4 * np.exp(-STACK.swapaxes(0, 1))
    write_exchange("scan.h5", counts, DEGREES, chunks=(1, 70, 40), compression="gzip")


def ome_volume(path):
    return next(Reader(parse_url(path))())


def test_the_record_and_the_slice_spacing(cli):
    Path("out.json").write_text("mine")
    cli("reconstruct", "scan.h5", "out.nii", *FLAGS, "--slices", "::2", "--rings")
    assert nibabel.load("out.nii").header.get_zooms() == (0.5, 0.5, 4)
    record = json.loads(Path("out.nii.json").read_text())
    assert Path("out.json").read_text() == "mine"
    assert record["command"].startswith("lpd reconstruct scan.h5 out.nii")
    assert (record["version"], record["model"], record["axis"]) == (lpd.__version__, "fbp", 19.5)
    assert record["geometry"]["pixel_size"] == 0.5 and "stripes" in record["corrections"][0]


def test_each_compressed_frame_is_read_once(cli, monkeypatch):
    taken, read = [], h5py.Dataset.__getitem__

    def counting(dataset, index, **options):
        values = read(dataset, index, **options)
        taken.extend([len(values)] * (dataset.name == "/exchange/data"))
        return values

    monkeypatch.setattr(h5py.Dataset, "__getitem__", counting)
    cli("reconstruct", "scan.h5", "out.npy", *FLAGS)
    assert sum(taken) == len(DEGREES) and relative_error(np.load("out.npy"), EXPECTED) < 1e-4


def test_ome_zarr_opens_with_its_voxel_sizes(cli):
    cli("reconstruct", "scan.h5", "out.zarr", *FLAGS)
    node = ome_volume("out.zarr")
    assert relative_error(node.data[0], EXPECTED) < 1e-4
    assert node.metadata["coordinateTransformations"][0][0]["scale"] == [2, 0.5, 0.5]
    with pytest.raises(SystemExit, match="--overwrite"):
        cli("reconstruct", "scan.h5", "out.zarr", *FLAGS)
    Path("mine.zarr").mkdir(), Path("mine.zarr/thesis").write_text("mine")
    with pytest.raises(SystemExit, match="lpd did not write it"):
        cli("reconstruct", "scan.h5", "mine.zarr", *FLAGS, "--overwrite")


@pytest.mark.slow
def test_after_sigkill_only_the_missing_slabs_are_done(cli, solved):
    program = """
import os, signal, lpd.io.volumes.zarr_store as store, lpd.reconstruct
write = store.VolumeStore.write
def dying(self, first, *rest):
    if first == 32:
        self.array[32] = 7
        os.kill(os.getpid(), signal.SIGKILL)
    write(self, first, *rest)
store.VolumeStore.write = dying
lpd.reconstruct.main()
"""
    line = ["scan.h5", "out.zarr", *FLAGS]
    assert subprocess.run([sys.executable, "-c", program, *line]).returncode == -signal.SIGKILL
    assert "multiscales" not in zarr.open_group("out.zarr", mode="r").attrs
    assert np.isnan(zarr.open_array("out.zarr/0", mode="r")[69]).all()
    with pytest.raises(SystemExit, match="other settings"):
        cli("reconstruct", *line, "--cutoff", 0.5)
    stamp = Path("scan.h5").stat().st_mtime_ns
    os.utime("scan.h5", ns=(stamp, stamp + 10**9))
    with pytest.raises(SystemExit, match="changed: input"):
        cli("reconstruct", *line)
    os.utime("scan.h5", ns=(stamp, stamp))
    assert "2 of 5 slabs" in cli("reconstruct", *line)
    assert [slab.first for slab in solved] == [32, 48, 64]
    cli("reconstruct", "scan.h5", "whole.npy", *FLAGS)
    np.testing.assert_array_equal(ome_volume("out.zarr").data[0], np.load("whole.npy"))
    assert Image.open("out.png").tobytes() == Image.open("whole.png").tobytes()


def test_a_full_disk_keeps_the_finished_slabs(cli, monkeypatch, solved):
    put = zarr.Array.__setitem__

    def filling(array, index, values):
        if index[0] == 48:
            raise OSError(errno.ENOSPC, "No space left on device")
        put(array, index, values)

    with monkeypatch.context() as patch, pytest.raises(SystemExit, match=r"No space.*same command"):
        patch.setattr(zarr.Array, "__setitem__", filling)
        cli("reconstruct", "scan.h5", "out.zarr", *FLAGS)
    solved.clear()
    cli("reconstruct", "scan.h5", "out.zarr", *FLAGS)
    assert len(solved) == 2 and relative_error(zarr.open_array("out.zarr/0")[:], EXPECTED) < 1e-4


def test_a_long_job_says_so(cli, monkeypatch):
    clock = iter(np.arange(100) * 600.0)
    monkeypatch.setattr(progress, "time", type("Clock", (), {"monotonic": lambda: next(clock)}))
    assert "about 44 minutes" in cli("reconstruct", "scan.h5", "out.npy", *FLAGS)


def test_a_cone_through_the_command(cli):
    data = ellipsoids(CONE.replace(image_shape=(70, 20, 20)))[1]
    np.save("cone.npy", data)
    line = [
        "reconstruct",
        "cone.npy",
        "out.npy",
        "--overwrite",
        "--model",
        "fbp",
        *CONE_FLAGS.split(),
    ]
    cli(*line, "--beam", "cone", "--save-geometry", "cone.yaml")
    whole = np.load("out.npy")
    assert relative_error(whole, lpd.fbp(data, CONE)) < 1e-4
    assert lpd.read_scan("cone.npy", geometry="cone.yaml").geometry == CONE
    cli(*line, "--beam", "cone", "--slices", "60:20:-3")
    assert relative_error(np.load("out.npy"), whole[60:20:-3]) < 1e-4
    cli(*line, "--beam", "cone", "--bin", 2)
    assert (
        relative_error(np.load("out.npy"), whole.reshape(35, 2, 12, 2, 12, 2).mean((1, 3, 5))) < 0.2
    )


@pytest.mark.slow
@pytest.mark.parametrize(("model", "seconds"), [("general-2", 44), ("general", 14)])
def test_a_long_first_slab_is_foretold(cli, monkeypatch, model, seconds):
    """Each trial takes a second: ten for a slab of 16, or twelve for 64 with their neighbours."""
    monkeypatch.setattr(progress, "_LONG_STEPS", 0)
    monkeypatch.setattr(progress, "_seconds", lambda call: float(call().isfinite().all()))
    printed = cli("reconstruct", "scan.h5", "out.npy", *FLAGS[2:], "--model", model)
    assert f"take about {seconds} seconds" in printed


def test_tv_says_what_it_cannot_foretell(cli, monkeypatch):
    monkeypatch.setattr(progress, "_LONG_STEPS", 0)
    monkeypatch.setattr(progress, "_seconds", lambda call: 1.0)
    monkeypatch.setattr(planning, "_SLOW_SEARCH_VOXELS", 0)
    line = "reconstruct", "scan.h5", "out.npy", *FLAGS[2:], "--model", "tv", "--slices", ":2"
    printed = cli(*line)
    assert "if it converges in 200" in printed and "--weight skips that" in printed
    printed = cli(*line, "--overwrite", "--weight", 1, "--iterations", 20)
    assert "will take about" in printed and "converges" not in printed and "skips" not in printed
