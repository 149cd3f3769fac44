import errno
import os
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
from helpers import TINY, same_weights, write_store

import lpd
from lpd.common.quoting import shell_override
from lpd.io.runs.run_folder import claimed, read_curves
from lpd.training.callbacks.checkpoints import Stopped
from lpd.training.module import ReconstructionModule
from lpd.training.recipe import LOSSES

LONGER = [
    *TINY,
    "trainer.max_steps=24",
    "checkpoint.every_n_steps=7",
    "trainer.log_every_n_steps=1",
    "trainer.val_check_interval=5",
    "compile=false",
]


def at_step(monkeypatch, step, action):
    """Calls `action` once, just before that step."""
    original, pending = ReconstructionModule.on_train_batch_start, [action]

    def hook(self, *arguments):
        if self.global_step == step and pending:
            pending.pop()()
        original(self, *arguments)

    monkeypatch.setattr(ReconstructionModule, "on_train_batch_start", hook)


def saved_step(folder):
    return torch.load(Path(folder, "last.ckpt"), weights_only=True)["global_step"]


def losses(folder):
    return [(r["step"], r["train_loss"]) for r in read_curves(Path(folder)) if "train_loss" in r]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "step", "options"),
    [
        (signal.SIGTERM, 11, ["recipe=paper"]),
        (signal.SIGINT, 9, ["recipe=fast"]),
        (signal.SIGINT, 3, ["recipe=quick", "data=mayo", "data.path=s.h5", "data.downscale=32"]),
        (signal.SIGTERM, 4, ["recipe=fast", "+trainer.accumulate_grad_batches=3"]),
    ],
)
def test_a_signal_saves_and_the_resumed_run_ends_the_same(
    train, monkeypatch, number, step, options
):
    write_store("s.h5")
    train("whole", *LONGER, *options)
    at_step(monkeypatch, step, lambda: os.kill(os.getpid(), number))
    with pytest.raises(Stopped, match="resume=cut"):
        train("cut", *LONGER, *options)
    assert saved_step("cut") == step + 1
    train("cut", "resume=cut")
    assert same_weights("whole", "cut") and losses("whole") == losses("cut")


@pytest.mark.slow
def test_sigkill_in_the_middle_of_a_checkpoint_write(train):
    script = """
import os, pathlib
from lpd import run
write, count = pathlib.Path.write_bytes, []
def dying(path, content):
    count.extend([path] if path.name.endswith("last.ckpt") else [])
    if len(count) == 3:
        write(path, content[: len(content) // 2])
        os.kill(os.getpid(), 9)
    return write(path, content)
pathlib.Path.write_bytes = dying
run.main()
"""
    options = [*LONGER, "recipe=fast"]
    killed = subprocess.run(
        [sys.executable, "-c", script, *options, "out=cut"], capture_output=True
    )
    assert killed.returncode == -9 and saved_step("cut") == 14
    train("cut", "resume=cut")
    train("whole", *options)
    assert same_weights("whole", "cut") and losses("whole") == losses("cut")
    assert not list(Path("cut").glob(".partial*"))


@pytest.mark.slow
def test_sigkill_before_the_first_checkpoint(train, cli):
    options = [*LONGER, "trainer.max_steps=60", "checkpoint.every_n_steps=1000"]
    process = subprocess.Popen([sys.executable, "-m", "lpd.run", *options, "out=cut"])
    while not Path("cut/metrics.csv").exists() and process.poll() is None:
        time.sleep(0.01)
    process.kill()
    assert process.wait() == -9
    cli("run", "resume=cut")
    train("whole", *options)
    assert same_weights("whole", "cut")


def test_a_full_disk_keeps_the_last_checkpoint(train, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "full")

    at_step(monkeypatch, 10, lambda: monkeypatch.setattr(os, "fsync", full))
    with pytest.raises(lpd.LpdError, match=r"last\.ckpt: No space left"):
        train("out", *LONGER)
    assert saved_step("out") == 7 and not list(Path("out").glob(".partial*"))


def test_a_non_finite_loss_keeps_the_last_checkpoint(train, monkeypatch):
    divisor = torch.ones(())
    monkeypatch.setitem(LOSSES, "mse", lambda a, b: (a - b).square() / divisor)
    at_step(monkeypatch, 10, divisor.zero_)
    with pytest.raises(lpd.LpdError, match="not finite at step 11"):
        train("out", *LONGER)
    assert saved_step("out") == 7


def test_a_new_run_never_overwrites_an_old_one(train):
    train("out", *TINY)
    before = {path: path.read_bytes() for path in Path("out").glob("[!.]*")}
    with pytest.raises(lpd.LpdError, match="already holds a run"):
        train("out", *TINY, "seed=1")
    with claimed(Path("out"), True, []), pytest.raises(lpd.LpdError, match="Another run is writ"):
        train("out", "resume=out")
    assert before == {path: path.read_bytes() for path in Path("out").glob("[!.]*")}


def test_a_finished_run_can_be_tested_again_or_trained_further(train):
    first = train("out", *TINY)
    assert train("copy", "resume=out")["psnr"] == first["psnr"] and same_weights("out", "copy")
    assert train("out", "resume=out", "trainer.max_steps=6")["steps"] == 6
    with pytest.raises(lpd.LpdError, match=r"method\.width cannot change"):
        train("out", "resume=out", "method.width=8")


def test_a_refused_resume_leaves_an_unfinished_run_unfinished(train, cli):
    train("out", *TINY)
    Path("out/metrics.json").unlink()
    with pytest.raises(SystemExit, match="cannot change"):
        cli("run", "resume=out", "method.width=8")
    assert not Path("out/error.txt").exists()


def test_a_run_that_fails_midway_leaves_its_reason(train):
    with pytest.raises(lpd.LpdError, match="not finite"):
        train("out", *TINY, "recipe.lr=1e30")
    assert "not finite" in Path("out/error.txt").read_text()


@pytest.mark.parametrize("path", ["a b, [c] é", "it's $(x) `y`", 'q"\\', "${seed}", "12", "a/b.c"])
def test_a_printed_command_keeps_a_path_whole(path):
    from hydra.core.override_parser.overrides_parser import OverridesParser
    from omegaconf import OmegaConf

    (argument,) = shlex.split(shell_override("resume", path))
    value = OverridesParser.create().parse_override(argument).value()
    assert OmegaConf.create({"resume": value}).resume == path
