import json
import math
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import FAN, TINY, TINY_DATA, same_weights, write_store

import lpd
from lpd.ct.data.simulated import SimulatedScans
from lpd.ct.geometry_files.geometry_file import write_geometry
from lpd.io.runs.run_folder import read_curves

MAYO = ["data=mayo", "data.path=store.h5", "data.downscale=32"]


@pytest.mark.parametrize("forward_model", ["linear", "beer_lambert"])
@pytest.mark.parametrize("data", [[], MAYO], ids=["ellipses", "mayo"])
def test_training_lowers_the_loss_and_writes_its_files(train, data, forward_model):
    write_store("store.h5")
    steps = ["trainer.max_steps=10", "trainer.log_every_n_steps=1", "recipe.lr=3e-3"]
    metrics = train("out", *TINY, *data, *steps, f"forward_model={forward_model}", draws=True)
    losses = [row["train_loss"] for row in read_curves(Path("out")) if "train_loss" in row]
    assert len(losses) == 10 and losses[-1] < losses[0]
    assert json.loads(Path("out/metrics.json").read_text()) == metrics | {"format_version": 1}
    assert all(math.isfinite(metrics[key]) for key in ("psnr", "ssim", "runtime_ms", "parameters"))
    assert Path("out/reconstruction.png").read_bytes().startswith(b"\x89PNG")
    assert torch.load("out/last.ckpt", weights_only=True)["global_step"] == 10


def test_the_paper_recipe_is_a_plain_adam_loop(train, monkeypatch):
    seen = []
    simulate = SimulatedScans.on_after_batch_transfer
    monkeypatch.setattr(
        SimulatedScans, "on_after_batch_transfer", lambda *a: seen.append(simulate(*a)) or seen[-1]
    )
    train("start", *TINY, "train=false")
    seen.clear()
    train("end", *TINY, "trainer.max_steps=12")
    assert len(seen[0][0]) == 5
    assert torch.equal(seen[0][1], seen[9][1]) and not torch.equal(seen[9][1], seen[10][1])

    model = lpd.load("start").requires_grad_()
    adam = torch.optim.Adam(model.parameters(), 1e-3, (0.9, 0.99))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(adam, 12)
    for truth, measurement in seen[:12]:
        adam.zero_grad()
        torch.nn.functional.mse_loss(model(measurement), truth).backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1)
        adam.step()
        schedule.step()
    torch.testing.assert_close(lpd.load("end").state_dict(), model.state_dict())


@pytest.mark.parametrize("method", ["primal_dual_fbp", "primal", "pdhg", "gradient", "residual"])
def test_a_saved_model_scores_as_its_run_did(train, method):
    trained = train(
        "a",
        *TINY,
        f"method={method}",
        "forward_model=beer_lambert",
        "recipe=quick",
        "compile=false",
    )
    again = train("b", *TINY_DATA, "weights=a/model.safetensors", "train=false")
    assert (again["method"], again["psnr"], again["steps"]) == (method, trained["psnr"], 4)


@pytest.mark.slow
def test_the_unet_trains_with_the_fast_recipe(train):
    options = [*TINY_DATA, "method=unet", "method.width=8", "recipe=fast", "recipe.warmup_steps=0"]
    options += ["data.test_set=held_out", "data.test_count=16", "data.noise_level=0.5"]
    assert (
        train("a", *options, "trainer.max_steps=30")["psnr"]
        > train("b", *options, "train=false")["psnr"]
    )


@pytest.mark.parametrize(("method", "key"), [("fbp", "cutoff"), ("tv", "weight")])
def test_classical_methods_are_tuned_and_record_it(train, method, key):
    options = [*TINY_DATA, f"method={method}"] + ["method.iterations=30"] * (method == "tv")
    clean, noisy = (train(f"{n}", *options, f"data.noise_level={n}") for n in (0.02, 1))
    assert (noisy[key] < clean[key]) == (method == "fbp") and noisy[key] != clean[key]
    assert lpd.load("1").method.value == noisy[key]


def test_weights_move_to_a_geometry_from_a_file(train):
    train("small", *TINY)
    write_geometry(FAN, Path("scan.yaml"))
    train(
        "moved",
        *TINY_DATA,
        "data.downscale=1",
        "weights=small",
        "geometry.file=scan.yaml",
        "train=false",
    )
    assert lpd.load("moved").geometry == FAN and same_weights("small", "moved")
    assert (
        lpd.load("small", geometry=FAN).forward_model.scale == lpd.load("moved").forward_model.scale
    )


def test_weights_work_on_another_backend(train):
    pytest.importorskip("astra")
    native = train("a", *TINY)
    other = train("b", *TINY_DATA, "weights=a", "train=false", "operator=astra")
    assert other["psnr"] == pytest.approx(native["psnr"], abs=0.01)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ([*MAYO, "data.test_patients=[bb]"], "data.test_patients names bb.*Did you mean b"),
        ([*MAYO, "data.test_patients=a", "data.val_patients=a"], "both name a"),
        ([*MAYO, "data.test_patients=[a,b]", "data.val_patients=c"], "No patient is left"),
        ([*MAYO, "geometry.source_distance=100"], "geometry.source_distance.*inside the image"),
        ([*MAYO, "data.photons=-1", "forward_model=beer_lambert"], "data.photons"),
        (["data=mayo"], "(?s)data.path.*lpd.prepare"),
        (["data.downscale=3"], "data.downscale"),
        (["data.batch_size=0"], "data.batch_size"),
        (["data.noise_level=-1"], "data.noise_level"),
        (["method.start=one"], "method.start"),
        (["method.width=0"], "method.width"),
        (["recipe.loss=l2"], "recipe.loss"),
        (["trainer.max_steps=0"], "trainer.max_steps"),
        (["+trainer.max_step=3"], "Did you mean max_steps"),
        (["trainer.precision=bf16-true"], "trainer.precision"),
        (["checkpoint.every_n_steps=0"], "checkpoint.every_n_steps"),
        (["weights=nothing"], "neither a model file nor a shipped model"),
        (["resume=nowhere"], "resume=nowhere holds no run"),
    ],
)
def test_a_bad_setting_names_its_key_and_writes_nothing(train, overrides, message):
    write_store("store.h5")
    with pytest.raises(lpd.LpdError, match=message):
        train("out", *TINY, *overrides)
    assert not Path("out").exists()


def test_a_mistyped_key_is_one_line(command):
    result = command("run", "data.batchsize=2")
    assert result.returncode == 1
    assert "data.batchsize" in result.stderr and len(result.stderr.splitlines()) == 1


def test_a_long_run_says_so(train, monkeypatch, caplog):
    from lpd.training.callbacks import progress

    clock = iter(np.arange(100) * 3600.0)
    monkeypatch.setattr(progress, "time", type("Clock", (), {"monotonic": lambda: next(clock)}))
    monkeypatch.setattr(progress.log, "handlers", [caplog.handler])
    train("out", *TINY, "trainer.max_steps=6")
    assert "about 2.0 hours" in caplog.text


@pytest.mark.slow
def test_the_headline_run_needs_no_library_that_it_does_not_use():
    unused = "astra astropy fabio gdcm hdf5plugin imagecodecs mrcfile nibabel olefile pydicom"
    code = (
        f"import sys; sys.modules |= dict.fromkeys('{unused} tifffile wandb zarr'.split())\n"
        "from lpd.run import main; main()"
    )
    keys = ["method=primal_dual", "data=mayo", f"data.path={write_store('s.h5')}", *TINY]
    done = subprocess.run([sys.executable, "-c", code, *keys], capture_output=True, text=True)
    assert done.returncode == 0 and "PSNR" in done.stdout, done.stderr
