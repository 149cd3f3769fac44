"""What is made to be shared holds no name of a patient or of a folder."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
import safetensors
import safetensors.torch
from helpers import PARALLEL, discs, parallel, write_store

import lpd
from lpd.io.runs.privacy import shareable, shareable_overrides

NETWORK = ["method=primal", "method.iterations=1", "method.width=4", "trainer.max_steps=1"]
SECRET = re.compile(rb"Zorn|Brandt|Cruz|4711|Clinic")


def holding_a_secret(*paths):
    files = [file for path in paths for file in (path, *path.rglob("*")) if file.is_file()]
    assert files
    return [file for file in files if SECRET.search(file.read_bytes())]


@pytest.mark.slow
@pytest.mark.parametrize("is_asked", [False, True])
def test_a_study_shares_no_name(train, cli, monkeypatch, is_asked):
    Path("Clinic").mkdir()
    monkeypatch.chdir("Clinic")
    monkeypatch.setenv("WANDB_DATA_DIR", str(Path("../staging").resolve()))
    write_store("Zorn.h5", ("Brandt", "Cruz", "Zorn", "4711_x"))
    keys = ["data=mayo", f"data.path={Path('Zorn.h5').resolve()}", "data.downscale=32"]
    keys += ["logger=wandb", f"logger.pictures={is_asked or 'null'}", f"logger.model={is_asked}"]
    train("runs/Zorn", *NETWORK, *keys, "data.test_patients=Zorn", "data.val_patients=[Cruz]")
    train("runs/b", "weights=runs/Zorn", "trainer.max_steps=1", *keys)
    train("runs/c", "method=fbp", *keys, "data.test_patients=4711_x")
    Path("runs/failed").mkdir()
    Path("runs/failed/error.txt").write_text("data.test_patients=Zorn\nIt holds Brandt")
    assert "Brandt" in cli("report", "runs")
    runs = Path("runs")
    shared = [*runs.glob("*/model.safetensors"), *runs.glob("report*"), *runs.rglob("wandb")]
    assert holding_a_secret(*shared) == []
    assert bool(list(runs.rglob("wandb/**/*.png"))) == is_asked
    assert Path("runs/wandb").exists() == is_asked
    table = json.loads(next(runs.glob("b/wandb/**/scores*.table.json")).read_text())
    assert {row[1] for row in table["data"]} == {1}


def test_the_paths_in_an_earlier_model_are_not_passed_on():
    model = lpd.new_model("fbp", PARALLEL)
    command = "python -m lpd.run 'data.path=/data/Zorn 1.h5' weights=Cruz recipe.lr=0.1"
    earlier = {"command": command, "data": {"name": "mayo", "test_patients": [4711]}}
    model.record = earlier | {"started_from": earlier}
    lpd.save(model, "m.safetensors")
    assert holding_a_secret(Path("m.safetensors")) == []
    with safetensors.safe_open("m.safetensors", "pt") as file:
        assert "recipe.lr=0.1" in file.metadata()["lpd"]


@pytest.mark.parametrize(
    "override",
    [
        *("data.volumes=Zorn", "data.flats=4711", "+data.cohort=Zorn", "+site=Clinic"),
        *("geometry.file=Zorn", "data.val_patients=4711", r"+method.prior=C:\Zorn", "out=Zorn"),
        *("+callbacks.keep.dirpath=Zorn", "data.angles=Zorn.txt", "trainer.default_root_dir=Zorn"),
    ],
)
def test_private_settings(override):
    key, _, value = override.partition("=")
    assert shareable_overrides([override]) == [f"{key}=PRIVATE"]
    assert shareable({key.lstrip("+"): value}) == {key.lstrip("+"): "PRIVATE"}


def test_what_describes_the_method_stays():
    public = "data=mayo weights=human data.angles=0:179 data.noise=poisson recipe.loss=my.loss"
    public += " data.train_photons=[1e3,1e5] hydra/launcher=submitit_slurm data.test_patients=null"
    assert shareable_overrides(public.split()) == public.split()


def test_a_volumes_page_names_no_folder(fbp):
    Path("Zorn").mkdir()
    np.save("Zorn/Cruz.npy", discs(parallel(np.arange(0, 180, 3.0), 40), 18)[1])
    np.savetxt("Brandt", np.arange(0, 180, 3.0))
    fbp("Zorn/Cruz.npy", "--angles=Brandt --cutoff 0.5", "Zorn/out.npy")
    assert holding_a_secret(Path("Zorn/out.html")) == []
    assert "--cutoff 0.5" in Path("Zorn/out.html").read_text()
