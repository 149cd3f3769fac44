import gc
import logging
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from hydra import compose, initialize_config_dir
from matplotlib.figure import Figure

from lpd import run as run_command

ROOT = Path(__file__).parents[1]
# The tests run in several processes, which would fight over the cores.
os.environ.update(OMP_NUM_THREADS="1", WANDB_MODE="offline", WANDB_ERROR_REPORTING="false")
if not os.environ.get("LPD_TEST_GPU"):  # Many tests expect the same bits twice, as on a CPU.
    os.environ["CUDA_VISIBLE_DEVICES"] = ""
    os.environ["TRITON_INTERPRET"] = "1"
torch.set_num_threads(1)


def pytest_collection_finish():
    gc.freeze()  # Each full collection would walk through all of torch.


@pytest.fixture(autouse=True)
def _seeded(tmp_path, monkeypatch):
    torch.manual_seed(0)
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def real_data():
    folder = Path(os.environ.get("LPD_TEST_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("needs real scans, which are not distributed: set LPD_TEST_DATA")
    return folder


@pytest.fixture(scope="session")
def train():
    """lpd.run in this process; returns the metrics. Its picture is left empty unless `draws`."""

    def call(folder, *overrides, draws=False):
        with initialize_config_dir(str(run_command.CONF), version_base="1.3"):
            cfg = compose("config", list(overrides))
        with pytest.MonkeyPatch.context() as patch:
            if not draws:  # Drawing is a third of a tiny run.
                patch.setattr(Figure, "savefig", lambda _, path, **__: Path(path).touch())
            return run_command.train(cfg, Path(folder), list(overrides))

    return call


@pytest.fixture(scope="session")
def command():
    """A command in a process of its own."""

    def call(name, *arguments, **options):
        line = [sys.executable, "-m", f"lpd.{name}", *map(str, arguments)]
        return subprocess.run(line, capture_output=True, text=True, timeout=300, **options)

    return call


@pytest.fixture
def cli(monkeypatch, capsys):
    """A command in this process. An error is a SystemExit with its text."""

    def call(name, *arguments):
        monkeypatch.setattr(
            logging.getLogger("lpd"), "handlers", [logging.StreamHandler(sys.stdout)]
        )
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        __import__(f"lpd.{name}", fromlist=["main"]).main()
        return capsys.readouterr().out

    return call


@pytest.fixture
def fbp(cli):
    """`lpd reconstruct` by FBP. It gives the volume, if that is .npy, and what was printed."""

    def call(source, flags="", output="out.npy"):
        said = cli("reconstruct", source, output, "--overwrite", "--model", "fbp", *flags.split())
        return np.load(output) if output.endswith(".npy") else None, said

    return call


@pytest.fixture
def said(caplog, monkeypatch):
    """What lpd logs."""
    monkeypatch.setattr(logging.getLogger("lpd"), "handlers", [caplog.handler])
    caplog.set_level(logging.INFO, "lpd")
    return caplog
