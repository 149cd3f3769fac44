import json
import os
from pathlib import Path

import pytest
import torch
from helpers import TINY, TINY_DATA, same_weights

DDP = ["trainer.accelerator=cpu", "trainer.devices=2", "trainer.strategy=ddp"]
SPY = """
import torch, lpd
class Spy(lpd.Method):
    name = "spy"
    def __init__(self):
        super().__init__()
        self.gain = torch.nn.Parameter(torch.ones(()))
    def forward(self, op, g):
        if self.training:
            torch.save(g, f"rank{torch.distributed.get_rank()}.pt")
        return self.gain * op.pseudo_inverse(g)
"""


@pytest.mark.slow
def test_ddp_ranks_draw_different_data_and_score_as_one_process(command, train, monkeypatch):
    Path("spy.py").write_text(SPY)
    monkeypatch.syspath_prepend(".")
    method = ["~method", "+method._target_=spy.Spy", *TINY_DATA, "data.test_count=7"]
    loopback = os.environ | {"MASTER_ADDR": "127.0.0.1"}
    if Path("/sys/class/net/lo").exists():
        loopback["GLOO_SOCKET_IFNAME"] = "lo"
    result = command("run", *method, *DDP, "trainer.max_steps=3", "out=two", env=loopback)
    assert result.returncode == 0, result.stderr
    assert not torch.equal(torch.load("rank0.pt"), torch.load("rank1.pt"))
    assert result.stdout.count("PSNR") == 1 and not Path("outputs").exists()
    steps = [line.split(",")[0] for line in Path("two/metrics.csv").read_text().splitlines()]
    assert steps == ["step", "1", "3", "3"]
    two = json.loads(Path("two/metrics.json").read_text())
    one = train("one", *method, "weights=two", "train=false")
    assert (two["psnr"], two["ssim"], two["batch_size"]) == (one["psnr"], one["ssim"], 10)


def test_ddp_inside_a_local_sweep_is_refused(cli):
    with pytest.raises(SystemExit, match="without -m"):
        cli("run", "-m", *TINY, *DDP, "seed=0")


@pytest.mark.slow
def test_a_sweep_through_submitit(command, train):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    result = command("run", "-m", "hydra/launcher=submitit_local", *TINY, "seed=2", "out=sweep")
    assert result.returncode == 0, result.stderr
    train("alone", *TINY, "seed=2")
    assert same_weights("sweep/0", "alone")
