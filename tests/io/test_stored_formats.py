"""Files from earlier releases must open for ever. Add samples for a new version; change none."""

import json
import shutil
import sys
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import safetensors.torch
import tifffile
import torch
import zarr

import lpd
from lpd.ct.data.slice_store import SliceStore
from lpd.ct.geometry_files.geometry_file import read_geometry
from lpd.io.runs.image_results import read_scores
from lpd.io.runs.model_file import read
from lpd.io.runs.run_folder import read_metrics
from lpd.io.volumes.side_files import side_files
from lpd.training.callbacks.checkpoints import read_checkpoint

SAMPLES = Path(__file__).parents[1] / "samples"


@pytest.fixture(autouse=True)
def _unpacked(_seeded):
    for path in SAMPLES.glob("*.zip"):
        with zipfile.ZipFile(path) as archive:
            archive.extractall()


def rewrite_model(version="1", **changes):
    description, weights = read("finished")
    metadata = {"format_version": version, "lpd": json.dumps(description | changes)}
    safetensors.torch.save_file(weights, "changed.safetensors", metadata)
    return "changed.safetensors"


def test_a_model_gives_the_image_it_gave():
    pair = np.load("input-and-output.npz")
    image = lpd.load("finished/model.safetensors")(torch.tensor(pair["input"]))
    np.testing.assert_allclose(image, pair["output"], atol=1e-5)


def test_a_checkpoint_resumes_to_the_weights_it_led_to(train):
    train("stopped", "resume=stopped", "++data.path=slices.h5")
    resumed, finished = (lpd.load(name).state_dict() for name in ("stopped", "finished"))
    torch.testing.assert_close(resumed, finished, atol=2e-3, rtol=0)


@pytest.mark.parametrize("name", ["pairs/model.safetensors", "pairs/last.ckpt"])
def test_a_model_in_its_datas_units_gives_the_image_it_gave(name):
    pair = np.load("pairs/input-and-output.npz")
    assert lpd.load(name).unit < 0.1
    np.testing.assert_allclose(lpd.load(name)(pair["input"]), pair["output"], atol=1e-6)


def test_a_volume_store_and_its_record_are_known_as_ours_and_are_made_again(cli):
    volume, record = zarr.open_array("volume.zarr/0")[:], Path("volume.json").read_text()
    line = ["reconstruct", "stack.npz", "volume.zarr", "--model", "fbp"]
    with pytest.raises(SystemExit, match="Pass --overwrite"):
        cli(*line)
    assert "volume.json" in cli(*line, "--overwrite")
    np.testing.assert_allclose(zarr.open_array("volume.zarr/0")[:], volume, atol=1e-6)
    assert json.loads(record).keys() <= json.loads(Path("volume.json").read_text()).keys()


@pytest.mark.parametrize(
    ("name", "read"),
    [
        ("pyramid.zarr", lambda path: zarr.open_array(f"{path}/1")[:]),
        ("tiff.tif", tifffile.imread),
        ("hdf5.h5", lambda path: h5py.File(path)["image"][:]),
        ("slices/", lambda path: tifffile.imread(f"{path}*.tif")),
    ],
)
def test_a_records_command_makes_its_volume_again_in_the_same_files(cli, monkeypatch, name, read):
    monkeypatch.chdir("written")
    volume, stem = read(name), Path(name).stem
    record = json.loads(Path(f"{stem}.json").read_text())
    said = cli(*record["command"].split()[1:], "--overwrite")
    assert f" {stem}.html and {stem}.json" in said
    np.testing.assert_allclose(read(name), volume, atol=2 if "window" in record else 1e-6)
    assert record.keys() <= json.loads(Path(f"{stem}.json").read_text()).keys()


@pytest.mark.parametrize("page", ["written/scan.html", "pages-2/scan.html"])
def test_a_scans_page_is_known_as_ours(cli, page):
    cli("inspect", "written/discs.npz", "--layout=sad", f"--output={page}")
    assert "written/discs.npz" in Path(page).read_text(encoding="utf-8").replace("\\", "/")


def test_a_volumes_page_of_version_2_is_known_as_ours():
    assert side_files(Path("pages-2/volume.tif")).page == Path("pages-2/volume.html")


def test_a_slice_store_opens():
    store = SliceStore(Path("slices.h5"))
    assert store.counts == {"a": 3, "b": 3, "c": 3} and store.read("c", 1)[8, 8] == 201


def test_metrics_and_a_run_folder_reach_the_report(cli):
    assert f"{read_metrics(Path('finished'))['psnr']:.2f}" in cli("report", "finished")
    assert "Iterates" in Path("finished/report.html").read_text()


READERS = {
    "finished/model.safetensors": lpd.load,
    "stopped/last.ckpt": read_checkpoint,
    "slices.h5": SliceStore,
    "finished/metrics.json": lambda path: read_metrics(path.parent),
}


@pytest.mark.parametrize("name", READERS)
@pytest.mark.parametrize("share", [0, 0.1, 0.9])
def test_a_truncated_file_is_named(name, share):
    content = Path(name).read_bytes()
    Path(name).write_bytes(content[: int(share * len(content))])
    with pytest.raises(lpd.LpdError, match=f"{Path(name).name}.*truncated"):
        READERS[name](Path(name))


@pytest.mark.parametrize("name", READERS)
def test_a_newer_version_asks_for_an_upgrade(name):
    shutil.move(rewrite_model(version="3"), "finished/model.safetensors")
    torch.save({"format_version": 2}, "stopped/last.ckpt")
    Path("finished/metrics.json").write_text('{"format_version": 2}')
    with h5py.File("slices.h5", "r+") as file:
        file.attrs["format_version"] = 2
    with pytest.raises(lpd.LpdError, match="Upgrade lpd"):
        READERS[name](Path(name))


@pytest.mark.parametrize(
    "method",
    [
        {"name": "this.s"},
        {"name": "primal_dual", "_target_": "this.s"},
        {"name": "primal_dual", "width": 1024, "iterations": 50},
    ],
)
def test_a_model_file_cannot_import_or_allocate_what_it_names(method):
    with pytest.raises(lpd.LpdError):
        lpd.load(rewrite_model(method=method))
    assert "this" not in sys.modules


def test_a_runs_scores_predictions_and_spacing_are_read_and_paired(cli):
    scores = read_scores(Path("study/hann"))
    with h5py.File("study/hann/predictions.h5") as file:
        found = lpd.psnr(file["reconstruction"][:], file["truth"][:])
        assert file.attrs["format_version"] == 1 and file["patient"].asstr()[-1] == "c"
    np.testing.assert_allclose(found, [each["psnr"] for each in scores.values()], atol=1e-4)
    assert list(scores)[-1] == (5, "c", 1)
    assert SliceStore(Path("study/spaced.h5")).extents["a"] == (16, 24)
    assert "The 2 patients are taken" in " ".join(
        cli("report", "study", "--against", "hann").split()
    )


@pytest.mark.parametrize("name", ["helix", "vectors"])
def test_models_of_other_orbits_give_what_they_gave(name):
    model, stored = lpd.load(f"orbits/{name}.safetensors"), np.load(f"orbits/{name}.npz")
    np.testing.assert_allclose(model(stored["data"]), stored["volume"], atol=1e-4)


def test_a_geometry_file_with_vectors_and_a_volume_with_an_origin():
    geometry = read_geometry(Path("orbits/vectors.yaml"))
    assert geometry == lpd.load("orbits/vectors.safetensors").geometry
    with h5py.File("orbits/region.h5") as file:
        origin = file["image"].attrs["origin_mm"].tolist()
    assert (
        origin == json.loads(Path("orbits/region.json").read_text())["origin"] == [-2.5, 5.5, -1.5]
    )


def test_a_model_of_version_2_has_no_geometry_and_gives_what_it_gave():
    stored = dict(np.load("model-2/mri.npz"))
    expected, model = stored.pop("result"), lpd.load("model-2/mri.safetensors")
    assert model.geometry is None
    np.testing.assert_allclose(model(**stored), expected, atol=1e-5)
