"""The DataModules for users' files."""

import pickle
import re
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
import torch
from helpers import (
    DISCS,
    discs,
    parallel,
    psnr_inside,
    relative_error,
    same_weights,
    write_exchange,
)
from PIL import Image

import lpd
from lpd.ct.data.synthetic.phantoms import random_ellipses
from lpd.ct.geometry_files.geometry_file import write_geometry
from lpd.scores.image import psnr

SMALL = ["method=primal_dual_fbp", "method.iterations=2", "method.width=4", "trainer.max_steps=3"]
G = lpd.ParallelBeam((20, 20), 1.0, 12, 30, 1.0)
IMAGES = np.abs([random_ellipses(np.random.default_rng(i), (20, 20)) for i in range(10)]) * 0.02
SINOGRAMS = lpd.RayTransform(G)(IMAGES).numpy()


def test_images_of_any_range_stay_with_their_group(train, said):
    for group in "abcd":
        Path("own", group).mkdir(parents=True)
        level = np.full((40, 30), 1000 * (1 + "abcd".index(group)), "u2")
        Image.fromarray(level).save(f"own/{group}/1.png")
        tifffile.imwrite(f"own/{group}/2.tif", level)
        np.save(f"own/{group}/stack.npy", [level] * 2)
    data = lpd.ImagesData(G, "own")
    for split, level, count in [("train", {0.5, 1}, 8), ("val", {1.5}, 4), ("test", {2}, 4)]:
        images = data.held_out_batch(split, range(count))[0]
        assert data.count(split) == count and set(images[:, 10, 10].tolist()) == level
        assert not images[:, :, 0].any()  # padded, not stretched
    assert "train: a, b (8 images)" in said.text
    options = [*SMALL, "data=images", "data.path=own", "data.downscale=8"]
    assert train("a", *options)["psnr"] != train("b", *options, "data.noise=poisson")["psnr"]
    np.save("own/a/bad.npy", np.full((9, 9), np.nan))
    with pytest.raises(lpd.LpdError, match=r"bad\.npy: it holds NaN"):
        lpd.ImagesData(G, "own")


def write_pairs(images=IMAGES, sinograms=SINOGRAMS):
    with h5py.File("pairs.h5", "w") as file:
        file["image"], file["sinogram"] = images, sinograms
    return "pairs.h5"


def test_pairs_from_a_file_or_two_folders_train_a_model_in_their_own_units(train, cli):
    write_geometry(G, Path("g.yaml"))
    for name, arrays in [("images", IMAGES), ("sinograms", SINOGRAMS)]:
        Path("two", name).mkdir(parents=True)
        for number, array in enumerate(arrays):
            np.save(f"two/{name}/{name}_{number}.npy", array)
    options = [*SMALL, "data=pairs", "geometry.file=g.yaml"]
    metrics = train("a", *options, f"data.path={write_pairs()}")
    train("b", *options, "data.path=two")
    assert same_weights("a", "b")
    image = lpd.load("a")(SINOGRAMS[9:])
    assert psnr(image, torch.tensor(IMAGES[9:])).item() == pytest.approx(metrics["psnr"], abs=1e-3)
    write_pairs(1000 * IMAGES, 1000 * SINOGRAMS)
    assert train("c", *options, "data.path=pairs.h5")["psnr"] == pytest.approx(
        metrics["psnr"], abs=0.01
    )
    Path("two/images/images_3.npy").unlink()
    with pytest.raises(lpd.LpdError, match=r"sinograms_3\.npy has no partner"):
        lpd.PairsData(G, "two")


@pytest.mark.parametrize(
    ("images", "sinograms", "fix"),
    [
        (IMAGES[:, ::-1], SINOGRAMS, {"turn": "flipud"}),
        (np.rot90(IMAGES, 1, (1, 2)), SINOGRAMS, {"turn": "rot270"}),
        (IMAGES, SINOGRAMS / 50, {"scale": "50"}),
        (IMAGES.swapaxes(1, 2), 2 * SINOGRAMS, {"turn": "transpose", "scale": "0.5"}),
    ],
)
def test_pairs_that_do_not_fit_name_the_flip_or_scale(images, sinograms, fix):
    with pytest.raises(lpd.LpdError, match="do not fit") as refusal:
        lpd.PairsData(G, write_pairs(images, sinograms))
    assert dict(re.findall(r"data\.(turn|scale)=([\w.]+\w)", str(refusal.value))) == fix
    data = lpd.PairsData(
        G, "pairs.h5", turn=fix.get("turn", "none"), scale=float(fix.get("scale", 1))
    )
    truth, measurement, *_ = data.held_out_batch("train", [0])
    assert relative_error(lpd.RayTransform(G)(truth), measurement) < 1e-4


@pytest.mark.parametrize(
    ("images", "sinograms", "message"),
    [
        (IMAGES, SINOGRAMS.swapaxes(1, 2), "transposed"),
        (IMAGES, SINOGRAMS[:7], "with one n"),
        (IMAGES, SINOGRAMS[::-1], "at any flip and scale"),
    ],
)
def test_bad_pairs(images, sinograms, message):
    with pytest.raises(lpd.LpdError, match=message):
        lpd.PairsData(G, write_pairs(images, sinograms))


def write_lodopab(part, truth, observation, count=1):
    for kind, array in [("ground_truth", truth), ("observation", observation)]:
        with h5py.File(f"{kind}_{part}.hdf5", "w") as file:
            file.create_dataset("data", (count, *array.shape), "f", chunks=(1, *array.shape))[0] = (
                array
            )


def test_a_partial_lodopab_download(said):
    write_lodopab("test_027", np.ones((362, 362)), np.ones((1000, 513)), 128)
    write_lodopab("train_001", np.ones((362, 362)), np.ones((1000, 513)), 128)
    data = lpd.LodopabData(path=".")
    assert [data.count(split) for split in ("train", "val", "test")] == [128, 0, 3553 - 27 * 128]
    assert "partial download" in said.text


@pytest.mark.slow
def test_lodopabs_conventions_on_its_real_pair(real_data, train):
    pair = np.load(real_data / "lodopab/sample.npz")
    write_lodopab("test_000", pair["ground_truth"], pair["observation"])
    metrics = train("out", "data=lodopab", "data.path=.", "method=fbp", "method.cutoff=1")
    assert metrics["psnr"] == pytest.approx(28.96, abs=1)
    ours, odls = np.load("out/example.npz")["image"], np.rot90(pair["fbp"])
    assert relative_error(ours, odls - 0.005) < 0.06


def write_noisy_stack():
    degrees, rng = np.r_[0:180:4.0], np.random.default_rng(0)
    tables = [[DISCS[0], (0.8, *rng.uniform(-0.4, 0.4, 2), 0.25)] for _ in range(32)]
    truths, clean = zip(*(discs(parallel(degrees, 24), 10, t, 0.05) for t in tables), strict=True)
    write_exchange("s.h5", rng.poisson(200 * np.exp(-np.stack(clean, 1))), degrees, 200)
    return torch.tensor(np.stack(truths))


@pytest.mark.slow
def test_a_scan_alone_trains_a_network_that_makes_better_images(train, cli):
    truths = write_noisy_stack()
    options = [*SMALL, "method.width=8", "data=scan", "data.path=s.h5", "data.axis=11.5"]
    metrics = train(
        "out",
        *options,
        "recipe=quick",
        "compile=false",
        "recipe.warmup_steps=0",
        "trainer.max_steps=150",
    )
    cli("reconstruct", "s.h5", "x.npy", "--model", "out", "--axis", 11.5)
    scan = lpd.read_scan("s.h5", axis=11.5)
    assert metrics["validation_gain"] > 0
    images = np.load("x.npy"), lpd.fbp(scan[:], scan.geometry)
    ours, fbps = (psnr_inside(each, truths, scan.geometry) for each in images)
    assert ours > fbps + 0.5


@pytest.mark.slow
def test_without_a_gain_the_starting_weights_are_kept(train, said):
    write_noisy_stack()
    options = ["weights=general", "data=scan", "data.path=s.h5", "data.val_count=2"]
    metrics = train("out", *options, "trainer.max_steps=2", "recipe.lr=0.3")
    assert metrics["kept_step"] == 0 and same_weights("out", "general")
    assert "did not improve" in said.text


def test_views_that_go_in_are_never_those_predicted():
    write_noisy_stack()
    data = lpd.ScanData("s.h5")
    validation = set(data.held_out_batch("val", [0]).probe.geometry.angles)
    for number in range(12):
        batch = data.training_batch(0, 1, number)
        given, target = set(batch.op.geometry.angles), set(batch.probe.geometry.angles)
        assert not given & target and not (given | target) & validation


OWN_MODULE = """
import lpd, pytorch_lightning as pl, torch
class Squares(pl.LightningDataModule):
    def __init__(self, geometry, count):
        super().__init__()
        self.geometry, self.count = geometry, count
    def setup(self, stage):
        images = torch.rand(self.count, 1, 1) * torch.ones(self.geometry.image_shape).triu()
        self.pairs = list(zip(images, lpd.RayTransform(self.geometry)(images)))
    def train_dataloader(self):
        return torch.utils.data.DataLoader(self.pairs, batch_size=2)
    val_dataloader = test_dataloader = train_dataloader
"""


@pytest.mark.slow
def test_a_users_own_datamodule(train, cli, monkeypatch):
    Path("mine.py").write_text(OWN_MODULE)
    monkeypatch.syspath_prepend(".")
    own = ["+data._target_=mine.Squares", "+data.count=5", "data.downscale=8"]
    metrics = train("out/net", *SMALL, *own)
    assert (metrics["test_images"], metrics["steps"], metrics["batch_size"]) == (5, 3, 2)
    assert train("out/fbp", "method=fbp", *own)["cutoff"] <= 1
    assert "mine.Squares" in cli("report", "out")


def test_spawned_workers_get_no_trainer():
    data = lpd.EllipsesData(G, workers=1)
    data.trainer = type("Trainer", (), {"global_rank": 0, "world_size": 1})()  # cannot be pickled
    dataset = data.train_dataloader().dataset
    assert torch.equal(pickle.loads(pickle.dumps(dataset))[3][0], dataset[3][0])
