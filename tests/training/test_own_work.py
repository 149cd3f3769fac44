import csv
import json
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from helpers import PARALLEL, TINY, TINY_DATA, same_weights, write_store
from torch.utils.data import DataLoader

import lpd
from lpd.io.runs.run_folder import read_curves

OWN = """
import lpd, numpy, torch, pytorch_lightning as pl
def mae(images, truth): return (images - truth).abs().mean((-2, -1))
def in_numpy(images, truth): return numpy.abs(images.detach().numpy() - truth.numpy()).max((1, 2))
def scalar(images, truth): return (images - truth).abs().mean()
def broken(images): return images

class Hooks(pl.Callback):
    calls = []
    def on_test_start(self, trainer, module): self.calls.append("start")
    def on_test_batch_end(self, trainer, module, outputs, *_):
        self.calls.append(len(outputs["images"]))
    def on_test_end(self, trainer, module):
        self.calls.append(float(trainer.callback_metrics["test_psnr"]))

class Gain(lpd.Method):
    name = "gain"
    def __init__(self, wanted=3.0, is_scalar=True):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.zeros(()))
        self.wanted, self.is_scalar = wanted, is_scalar
    def forward(self, op, g): return self.gain * op.pseudo_inverse(g)
    def loss(self, op, g, truth):
        errors = (op(self.gain * truth) - self.wanted * g) ** 2
        return errors.mean() if self.is_scalar else errors
"""
GAIN = ["~method", "+method._target_=own_work.Gain", *TINY_DATA, "data.noise_level=0"]
GAIN += ["recipe.lr=0.3", "trainer.max_steps=60", "trainer.gradient_clip_val=null"]


@pytest.fixture(autouse=True)
def own(_seeded, monkeypatch):
    Path("own_work.py").write_text(OWN)
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.delitem(sys.modules, "own_work", raising=False)
    return __import__("own_work")


def scores(folder):
    return list(csv.DictReader(Path(folder, "scores.csv").read_text().splitlines()))


@pytest.mark.parametrize("loss", ["own_work.mae", "torchmetrics.MeanAbsoluteError"])
def test_a_loss_of_ones_own_trains_as_the_same_built_in_one(train, loss):
    for name, value in [("ours", "l1"), ("theirs", loss), ("other", "mse")]:
        train(name, *TINY, f"recipe.loss={value}")
    ours, theirs, other = (
        read_curves(Path(n))[1]["train_loss"] for n in ("ours", "theirs", "other")
    )
    assert ours == pytest.approx(theirs, 1e-4) and ours != pytest.approx(other, 0.1)


@pytest.mark.slow
def test_own_metrics_reach_the_curves_the_scores_and_the_report(train, cli):
    own = ["+metrics.mae=own_work.mae", "+metrics.worst=own_work.in_numpy"]
    own += ["+metrics.rmse._target_=torchmetrics.MeanSquaredError", "+metrics.rmse.squared=false"]
    metrics = train("run", *TINY, *own, "data.draws=3", "save_predictions=true")
    rows = scores("run")
    assert list(rows[0])[:4] == ["image", "patient", "draw", "psnr"]
    assert [(r["image"], r["draw"]) for r in rows] == [(i, d) for d in "012" for i in "01"]
    assert len({row["psnr"] for row in rows}) == 6
    with h5py.File("run/predictions.h5") as file:
        errors = file["reconstruction"][:] - file["truth"][:]
        assert file["draw"][:].tolist() == [0, 0, 1, 1, 2, 2]
    expected = {"mae": np.abs(errors).mean((1, 2)), "rmse": np.sqrt((errors**2).mean((1, 2)))}
    for name, values in (expected | {"worst": np.abs(errors).max((1, 2))}).items():
        np.testing.assert_allclose([float(row[name]) for row in rows], values, rtol=1e-5)
        assert metrics[name] == pytest.approx(values.mean())
    last = read_curves(Path("run"))[-1]
    assert last["val_mae"] > 0 and last["val_psnr"] == pytest.approx(metrics["val_psnr"], abs=1e-4)
    assert f"{metrics['mae']:.4g} ±" in cli("report", "run")
    train("once", "weights=run", "train=false", *TINY_DATA)
    assert scores("once")[1]["psnr"] == rows[1]["psnr"]


def test_in_python_they_are_the_functions_themselves(own):
    model = lpd.new_model("primal", PARALLEL, iterations=1, width=4)
    module = lpd.ReconstructionModule(model, loss=own.mae, metrics={"mae": own.mae})
    data = lpd.EllipsesData(PARALLEL, val_count=1, test_count=1)
    trainer = pl.Trainer(max_steps=2, logger=False, enable_checkpointing=False, accelerator="cpu")
    trainer.fit(module, data)
    found = trainer.test(module, data)[0]["test_mae"]
    [(truth, sinograms)] = data.test_dataloader()
    assert found == pytest.approx(own.mae(model(sinograms), truth).item())


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("recipe.loss=nowhere.f", r"recipe\.loss=nowhere\.f cannot be imported"),
        ("recipe.loss=msee", "Did you mean mse"),
        ("recipe.loss=own_work.scalar", r"one number an image: shape \(3,\)"),
        ("recipe.loss=own_work.in_numpy", "has no gradient"),
        ("+metrics.x=own_work.broken", r"metrics\.x fails on .*TypeError"),
        ("+metrics.psnr=own_work.mae", "name is taken"),
        ("+metrics.steps=own_work.mae", "name is taken"),
        ("test_weights=best trainer.limit_val_batches=0", "needs validation data"),
        ("test_weights=best train=false", "trains nothing"),
        ("test_weights=first", "one of last, best"),
        ("data.train_noise_level=0.1", r"must be \[low, high\]"),
        ("ct_scores=default", "need data=mayo"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(train, keys, message):
    with pytest.raises(lpd.LpdError, match=message):
        train("run", *TINY, *keys.split())
    assert not Path("run").exists()


def test_a_methods_own_objective_takes_the_recipes_place(train):
    train("run", *GAIN)
    assert lpd.load("run").method.gain.item() == pytest.approx(3, abs=0.4)
    with pytest.raises(lpd.LpdError, match=r"Gain\.loss must give one number"):
        train("wrong", *GAIN, "+method.is_scalar=false")


@pytest.mark.slow
def test_the_best_weights_are_tested_only_when_asked(train):
    keys = [*GAIN, "trainer.val_check_interval=2"]  # On its way to 3, the gain passes 1.
    last, best = train("last", *keys), train("best", *keys, "test_weights=best")
    curve = {row["step"]: row["val_psnr"] for row in read_curves(Path("best")) if "val_psnr" in row}
    assert best["kept_step"] == max(curve, key=curve.get) < 20
    assert (best["val_psnr"], last["val_psnr"]) == pytest.approx((max(curve.values()), curve[60]))
    assert best["psnr"] > last["psnr"] and not same_weights("best", "last")
    assert train("best", "resume=best", "train=false")["psnr"] == best["psnr"]


def test_a_users_test_hooks_fire(train, own):
    keys = ["+callbacks.hooks._target_=own_work.Hooks", "data.batch_size=1"]
    metrics = train("run", "method=fbp", *TINY_DATA, *keys)
    assert own.Hooks.calls == ["start", 1, 1, pytest.approx(metrics["psnr"])]


@pytest.mark.slow
def test_noise2inverse_learns_without_the_truth():
    g = lpd.ParallelBeam((24, 24), 1, 64, 34, 1)
    data = lpd.EllipsesData(g, noise_level=2, batch_size=4, test_set="held_out")
    loader = data.train_dataloader()
    blind = [
        (torch.full_like(truth, torch.nan), y)
        for (truth, y), _ in zip(loader, range(80), strict=False)
    ]
    model = lpd.new_model("noise2inverse", g, width=8, levels=2)
    trainer = pl.Trainer(max_steps=80, logger=False, enable_checkpointing=False, accelerator="cpu")
    trainer.fit(lpd.ReconstructionModule(model, lr=0.003), DataLoader(blind, None))
    truth, sinograms = next(iter(data.test_dataloader()))
    plain = lpd.fbp(sinograms, g, "ramp")
    assert lpd.psnr(model(sinograms), truth).mean() > lpd.psnr(plain, truth).mean() + 1.5


def test_a_plain_loop_gives_sinograms_which_a_trainer_takes_as_they_are():
    data = lpd.EllipsesData(PARALLEL, batch_size=2, noise_level=0)
    for loader in (data.train_dataloader(), data.val_dataloader(), data.test_dataloader()):
        images, sinograms = batch = next(iter(loader))
        torch.testing.assert_close(sinograms, lpd.RayTransform(PARALLEL)(images))
        assert torch.equal(data.on_after_batch_transfer(batch, 0)[1], sinograms)


def test_each_training_image_draws_its_dose_and_the_test_keeps_its_own():
    g = lpd.ParallelBeam((16, 16), 0.01, 60, 24, 0.01)  # so thin that every ray is in the open beam
    data = lpd.MayoData(g, write_store("s.h5"), 500, train_photons=[1e3, 1e5], batch_size=40)

    def photons(loader):
        images, sinograms = next(iter(loader))
        return (0.02 * (sinograms - lpd.RayTransform(g)(images))).var((1, 2)) ** -1

    drawn = photons(data.train_dataloader())
    assert 850 < drawn.min() < 2000 and 5e4 < drawn.max() < 1.2e5 and 4e3 < drawn.median() < 2.5e4
    np.testing.assert_allclose(photons(data.test_dataloader()), 500, rtol=0.12)


def test_the_test_set_is_named_and_another_kind_is_warned_of(train, said, capsys):
    patients = ["data=mayo", f"data.path={write_store('s.h5')}", "data.downscale=32"]
    train("run", *patients, *TINY[3:])
    assert "on patient c" in capsys.readouterr().out
    assert {row["patient"] for row in scores("run")} == {"c"}
    train("same", "weights=run", "train=false", *patients)
    assert "were trained on" not in said.text
    train("other", "weights=run", "train=false", *TINY_DATA[1:])
    assert "on Shepp-Logan" in capsys.readouterr().out
    assert "trained on patients, but are tested on Shepp-Logan" in said.text
    assert "pass data=mayo data.path=PATH data.downscale=32" in said.text


def test_a_run_keeps_off_a_users_file_of_a_results_name(train):
    Path("run").mkdir()
    Path("run/scores.csv").write_text("mine")
    with pytest.raises(lpd.LpdError, match=r"would replace run/scores\.csv"):
        train("run", *TINY)
    assert Path("run/scores.csv").read_text() == "mine"


@pytest.mark.slow
def test_optuna_maximises_the_validation_score(command):
    pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    import yaml

    keys = ["experiment=optuna", *TINY, "compile=false", "hydra.sweeper.n_trials=3"]
    result = command("run", *keys, "out=search")
    assert result.returncode == 0, result.stderr
    jobs = [json.loads(Path(f"search/{n}/metrics.json").read_text()) for n in range(3)]
    best = yaml.safe_load(Path("search/optimization_results.yaml").read_text())["best_value"]
    assert best == max(job["val_psnr"] for job in jobs) and best not in [j["psnr"] for j in jobs]


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("hydra.sweeper.direction=minimize", "would minimise"),
        ("trainer.limit_val_batches=0", "needs validation"),
    ],
)
def test_a_sweeper_that_would_be_misled_is_refused(cli, key, message):
    pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    line = (
        "-m",
        "hydra/sweeper=optuna",
        "hydra.sweeper.n_trials=1",
        "recipe.lr=interval(0.001,0.01)",
    )
    with pytest.raises(SystemExit, match=message):
        cli("run", *line, *TINY, key)
