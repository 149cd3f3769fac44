"""Stores that release 0.2.0 left unfinished, beside the volumes that it gave when not stopped."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import zarr
from helpers import relative_error

SAMPLE = Path(__file__).parents[1] / "samples/version-1-unfinished.zip"
FLAGS = {"fbp": "--model fbp", "tv": "--model tv --iterations 30", "default": ""}


@pytest.fixture
def go_on(_seeded, cli):
    shutil.unpack_archive(SAMPLE)
    os.utime("rows.npz", ns=(10**18, 10**18))

    def call(name):
        store, flags = f"unfinished-{name}.zarr", f"--layout sad --size 12 {FLAGS[name]}"
        printed = cli("reconstruct", "rows.npz", store, *flags.split())
        assert "1 of 2 slabs are already there" in printed
        expected = np.load("finished-volumes.npz")[name]
        np.testing.assert_allclose(zarr.open_array(f"{store}/0")[:], expected, atol=2e-5)
        return printed

    return call


@pytest.mark.parametrize("name", FLAGS)
def test_its_own_command_finishes_it(go_on, name):
    go_on(name)


def test_it_keeps_its_model_when_the_alias_moves(go_on):
    assert "begun with --model general-2" in go_on("default")


def test_it_keeps_the_tilted_axis_that_it_was_begun_with(cli):
    shutil.unpack_archive(SAMPLE.with_stem("version-1-unfinished-tilted"))
    os.utime("tilted.h5", ns=(10**18, 10**18))
    line = ["reconstruct", "tilted.h5", "tilted.zarr", "--model", "fbp", "--size", 12]
    with pytest.raises(SystemExit, match="other settings"):
        cli(*line, "--axis", 16)
    printed = cli(*line, "--axis", "auto")
    assert "and keeps that" in printed and "are already there" in printed
    assert relative_error(zarr.open_array("tilted.zarr/0")[:], np.load("finished.npy")) < 0.01
