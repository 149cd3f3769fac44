"""Scores are of data that the model has not seen."""

import csv
import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pydicom
import pytest
import pytorch_lightning as pl
import tifffile
import torch
import yaml
from helpers import PARALLEL, TINY, TINY_DATA, write_store
from scipy.ndimage import gaussian_filter

import lpd
from lpd.ct.data.patient_split import split_patients

SLICES = ["data=mayo", "data.path=s.h5", "data.downscale=32", "data.val_count=1"]
NETWORK = ["method=primal", "method.iterations=1", "method.width=4", "trainer.max_steps=1"]


def test_weights_keep_their_split_through_a_chain_of_runs_and_new_names(train):
    write_store("s.h5", "abcd")
    train("first", *NETWORK, *SLICES, "data.test_patients=a", "data.val_patients=b")
    with h5py.File("s.h5") as old, h5py.File("t.h5", "w") as new:
        for name, renamed in zip("abd", "xyz", strict=True):  # and a part of each series
            new[f"patients/{renamed}/hu"] = old[f"patients/{name}/hu"][1:]
    second = train("second", "weights=first", "trainer.max_steps=1", *SLICES, "data.path=t.h5")
    assert second["test_patients"] == ["x"]
    assert train("third", "weights=second", "train=false", *SLICES)["test_patients"] == ["a"]
    for weights in ("second", "first/last.ckpt"):  # Only the first run saw c.
        with pytest.raises(lpd.LpdError, match="names c, on whom these weights were trained"):
            train("fourth", f"weights={weights}", "train=false", *SLICES, "data.test_patients=c")


def test_a_trainer_of_ones_own_is_held_to_it_too():
    write_store("s.h5", "abc")
    module = lpd.ReconstructionModule(lpd.new_model("primal", PARALLEL, iterations=1, width=4))
    trainer = pl.Trainer(max_steps=1, logger=False, enable_checkpointing=False, accelerator="cpu")
    trainer.fit(module, lpd.MayoData(PARALLEL, "s.h5"))
    lpd.save(module, "m.safetensors")
    loaded = lpd.ReconstructionModule(lpd.load("m.safetensors"))
    with pytest.raises(lpd.LpdError, match="were trained on"):
        trainer.test(loaded, lpd.MayoData(PARALLEL, "s.h5", test_patients="a"))


@pytest.mark.parametrize("model", ["general", "general-2", "human", "human-primal-dual"])
def test_shipped_models_know_their_patients(real_data, cli, model):
    for name in ("kits-00000", "kits-00001", "hcc-007"):
        Path("ct", name).mkdir(parents=True)
        shutil.copy(sorted((real_data / "patients" / name).iterdir())[3], Path("ct", name))
    cli("prepare", "ct", "s.h5", "--ignore-headers")
    marks = lpd.load(model).record["marks"]
    data = lpd.MayoData(PARALLEL, "s.h5", weights_marks=marks)
    assert (data.patients["test"], data.patients["val"]) == (["kits-00001"], [])
    with pytest.raises(lpd.LpdError, match="were trained"):
        lpd.MayoData(PARALLEL, "s.h5", test_patients="hcc-007", weights_marks=marks)


def write_series(folder, name, number, birth=""):
    Path("ct", folder).mkdir(parents=True)
    file = pydicom.Dataset()
    file.SOPClassUID, file.Modality = pydicom.uid.CTImageStorage, "CT"
    file.SeriesInstanceUID = pydicom.uid.generate_uid()
    file.PatientName, file.PatientID, file.PatientBirthDate = name, number, birth
    pixels = np.random.default_rng(list(folder.encode())).integers(900, size=(16, 16))
    file.set_pixel_data(pixels.astype("u2"), "MONOCHROME2", 16)
    file.save_as(f"ct/{folder}/1.dcm", enforce_file_format=True)


@pytest.mark.parametrize(
    ("later", "is_one"),
    [
        (("ABEL^ANN", "17", ""), True),
        (("Cruz^Ann", "17", "19480302"), True),
        (("Abel^Ann", "X-99", "19480302"), True),
        (("Abel^Ann", "X-99", "19770511"), False),
        (("Zorn", "17", ""), False),
    ],
)
def test_one_person_is_in_one_split(cli, later, is_one):
    write_series("a", "Abel^Ann", "17", "19480302")
    write_series("b", "Brandt", "18")
    write_series("c", "Cruz", "19")
    write_series("d", *later)
    cli("prepare", "ct", "s.h5")
    assert lpd.MayoData(PARALLEL, "s.h5").patients["test"] == (["a", "d"] if is_one else ["d"])
    named = lpd.MayoData(PARALLEL, "s.h5", test_patients="d")
    assert ("a" in named.patients["train"]) != is_one
    assert b"abel" not in Path("s.h5").read_bytes().lower()


def test_an_anonymisers_one_header_can_be_ignored(cli):
    for folder in "abc":
        write_series(folder, "Patient", "123")
    assert "--ignore-headers" in cli("prepare", "ct", "s.h5")
    assert lpd.MayoData(PARALLEL, "s.h5").patients["train"] == []
    cli("prepare", "ct", "s.h5", "--overwrite", "--ignore-headers")
    assert lpd.MayoData(PARALLEL, "s.h5").patients == {"train": ["a"], "val": ["b"], "test": ["c"]}


@pytest.mark.parametrize("seed", range(30))
def test_no_split_shares_a_mark_with_another_or_tests_what_was_seen(seed):
    rng = np.random.default_rng(seed)
    marks = {f"p{n}": {str(mark) for mark in rng.integers(40, size=2)} for n in range(8)}
    seen = {str(mark) for mark in rng.integers(40, size=3)}
    split = split_patients(marks, None, None, {"train": sorted(seen)})
    train, val, test = (set().union(*(marks[name] for name in names)) for names in split.values())
    assert test and not (train & val or train & test or val & test or seen & (val | test))


def write_slices(pattern, seed, smoothing, count=12):
    volume = np.random.default_rng(seed).random((count, 32, 32))
    volume = gaussian_filter(volume, (smoothing, 1.5, 1.5)).astype("f")
    Path(pattern).parent.mkdir(parents=True, exist_ok=True)
    for number, image in enumerate(volume):
        tifffile.imwrite(pattern.format(number), image)
    return volume


def units(data):
    return len({data.patient(n) or n for n in range(data.count("test"))})


@pytest.mark.parametrize(("smoothing", "independent"), [(0, 6), (1.5, 1)])
def test_numbered_files_are_independent_unless_they_adjoin(smoothing, independent):
    volume = write_slices("images/s_{}.tif", 0, smoothing, 24)
    assert units(lpd.ImagesData(PARALLEL, "images", test_share=0.25)) == independent
    geometry = lpd.ParallelBeam((32, 32), 1, 8, 46, 1)
    sinograms = lpd.RayTransform(geometry)(torch.tensor(volume))
    np.savez("pairs.npz", image=volume, sinogram=sinograms)
    assert units(lpd.PairsData(geometry, "pairs.npz", test_share=0.25, check=False)) == independent


@pytest.mark.parametrize("pattern", ["images/v{}_{{}}.tif", "images/test/v{}/{{}}.tif"])
def test_several_volumes_as_files_count_once_each(pattern):
    for number in range(4):
        write_slices(pattern.format(number), number, 1.5)
    if "test" in pattern:
        write_slices("images/train/{}.tif", 9, 0)
    data = lpd.ImagesData(PARALLEL, "images", test_share=0.5)
    assert 12 * units(data) == data.count("test") == (48 if "test" in pattern else 24)


def test_images_that_were_trained_on_are_not_tested(train):
    write_slices("images/s_{}.tif", 0, 0)
    keys = "data=images", "data.path=images", "data.downscale=8"
    train("first", *NETWORK, *keys)
    train("again", "weights=first", "train=false", *keys)
    with pytest.raises(lpd.LpdError, match="were trained on images"):
        train("more", "weights=first", "train=false", *keys, "data.test_share=0.5")


def shifting(images, truth):
    images -= 1
    truth *= 0
    return images.mean((-2, -1))


def undefined(images, truth):
    return images.mean((-2, -1)) * torch.nan


def test_a_metric_changes_nothing_else_and_keeps_its_column(train, cli):
    keys = "method=fbp", "method.cutoff=1", *TINY_DATA, "save_predictions=true"
    plain = train("plain", *keys)
    metrics = "+metrics.a=test_held_out.shifting", "+metrics.b=test_held_out.undefined"
    assert train("run", *keys, *metrics)["test_signature"] == plain["test_signature"]
    with h5py.File("plain/predictions.h5") as a, h5py.File("run/predictions.h5") as b:
        np.testing.assert_array_equal(a["reconstruction"], b["reconstruction"])
    assert "NaN: the metric is not finite" in " ".join(cli("report", "run").split())
    assert next(csv.DictReader(Path("run/report.csv").read_text().splitlines()))["b"] == ""


def test_fine_tuning_is_gentle_and_never_ends_below_its_start(train, said):
    start = train("first", *TINY)["val_psnr"]
    again = "weights=first", *TINY_DATA, "trainer.max_steps=3"
    wrecked = train("wrecked", *again, "recipe.lr=0.5", "recipe.warmup_steps=0")
    assert (wrecked["val_psnr"], wrecked["kept_step"]) == (pytest.approx(start), 0)
    assert "starting weights are kept" in said.text
    assert train("usual", *again)["validation_gain"] > 0
    recipe = yaml.safe_load(Path("usual/config.yaml").read_text())["config"]["recipe"]
    assert (recipe["lr"], recipe["warmup_steps"]) == (5e-5, 50)
    train("usual", "resume=usual", "trainer.max_steps=4")
    assert json.loads(Path("usual/metrics.json").read_text())["kept_step"] == 4


class Tied(lpd.Method):
    name = "tied"

    def __init__(self):
        super().__init__()
        self.layers = torch.nn.Sequential(*[torch.nn.Conv2d(1, 1, 3, padding=1)] * 2)

    def forward(self, op, g):
        return self.layers(op.pseudo_inverse(g))


def test_tied_weights_are_saved_and_stay_tied():
    model, data = lpd.new_model(Tied(), PARALLEL), torch.rand(PARALLEL.sinogram_shape)
    lpd.save(model, "m.safetensors")
    loaded = lpd.load("m.safetensors")
    assert torch.equal(loaded(data), model(data))
    assert len(list(loaded.parameters())) == 2
