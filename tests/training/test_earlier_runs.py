"""A run that release 0.2.0 left after its first step."""

import shutil
from pathlib import Path

import pytest
from hydra import compose, initialize_config_dir

from lpd import run
from lpd.io.runs.run_folder import read_config, read_curves

SAMPLE = Path(__file__).parents[1] / "samples/version-1-unfinished.zip"
FOLDER = Path("unfinished-run")


def repeat(change):
    """Its own command, in a release whose config files differ by `change`."""
    shutil.unpack_archive(SAMPLE)
    overrides = read_config(FOLDER)[1]
    with initialize_config_dir(str(run.CONF), version_base="1.3"):
        return run.train(compose("config", [*overrides, *change]), FOLDER.absolute(), overrides)


def test_its_own_command_goes_on_although_keys_are_new(said):
    metrics = repeat(["+method.newer=1", "+data.newer=true"])
    assert metrics["steps"] == 3 and "data.newer" in said.text
    assert read_curves(FOLDER)[0]["train_loss"] == 0.005046289414167404
    assert "newer" not in read_config(FOLDER)[0]["method"]


def test_a_changed_value_makes_it_another_run():
    with pytest.raises(ValueError, match="already holds a run"):
        repeat(["recipe.lr=0.5"])
