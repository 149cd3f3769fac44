"""The paper's network in lpd, beside plain eager float32 PyTorch on ASTRA's CPU projector.

python network.py [float32], which leaves bfloat16 out.
"""

import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from common import ELLIPSES, HUMAN, seconds
from hydra import compose, initialize_config_dir
from pytorch_lightning import Callback, Trainer
from torch import Tensor, nn

from lpd.core.reconstructor import Reconstructor
from lpd.ct.forward_models import Linear
from lpd.methods.primal_dual import PrimalDual
from lpd.run import CONF
from lpd.training.config.settings import settle
from lpd.training.fit import fitter_for
from lpd.training.job import Job

ROUNDS = 5
_STEPS_A_TICK = 5


class Plain(nn.Module):
    """Learned Primal-Dual as one would first write it."""

    def __init__(self, op: Linear) -> None:
        super().__init__()
        self.op = op
        self.dual, self.primal = (nn.ModuleList(self.block(n) for _ in range(10)) for n in (7, 6))

    @staticmethod
    def block(inputs: int, outputs: int = 5) -> nn.Module:
        first, second, last = (
            nn.Conv2d(*n, 3, padding=1) for n in [(inputs, 32), (32, 32), (32, outputs)]
        )
        return nn.Sequential(first, nn.PReLU(32, 0), second, nn.PReLU(32, 0), last)

    def forward(self, g: Tensor) -> Tensor:
        f, h = (x.repeat(1, 5, 1, 1) for x in (self.op.blank_image(g), 0 * g))
        for dual, primal in zip(self.dual, self.primal, strict=True):
            h = h + dual(torch.cat([h, self.op(f[:, 1:2]), g], 1))
            f = f + primal(torch.cat([f, self.op.adjoint_derivative(f, h[:, :1])], 1))
        return f[:, :1]


class StepClock(Callback):
    """It waits for a GPU at every fifth step alone, so that the host may run ahead in between."""

    def __init__(self) -> None:
        self.ticks: list[float] = []

    def on_train_batch_end(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        if trainer.global_step % _STEPS_A_TICK == 0:
            if trainer.strategy.root_device.type == "cuda":
                torch.cuda.synchronize()
            self.ticks.append(time.perf_counter() / _STEPS_A_TICK)


def plain_step() -> float:
    network = Plain(Linear(ELLIPSES, "astra"))
    adam = torch.optim.Adam(network.parameters())
    truth = torch.rand(5, 1, 128, 128)
    g = network.op(truth)

    def step() -> None:
        adam.zero_grad()
        nn.functional.mse_loss(network(g), truth).backward()
        nn.utils.clip_grad_norm_(network.parameters(), 1)
        adam.step()

    return seconds(step, budget=8)


def lightning_step(*settings_to_time: str) -> tuple[float, float]:
    """A whole step, with fresh phantoms each time; and the data's part of it."""
    overrides = [*settings_to_time, "trainer.max_steps=30"]
    overrides += [
        "recipe.reuse=1",
        "trainer.limit_val_batches=0",
        "+trainer.enable_progress_bar=false",
    ]
    with initialize_config_dir(str(CONF), version_base="1.3"):
        settings = settle(compose("config", overrides), overrides)
    with tempfile.TemporaryDirectory() as folder:
        job, clock = Job(*settings, Path(folder)), StepClock()
        vars(job.trainer)["callbacks"].append(clock)
        fitter_for(job).fit()
        source: Any = job.data
        data = seconds(lambda: source.measured(source.training_batch(0, 1, 0)), budget=0.5)
    return float(np.median(np.diff(clock.ticks))), data


@torch.no_grad()
def reconstruction() -> tuple[float, float]:
    """Ours is float32, just as `lpd.load` runs it."""
    ours, plain = Reconstructor(PrimalDual(), Linear(HUMAN)), Plain(Linear(HUMAN, "astra"))
    plain.op.scale = ours.forward_model.scale
    g = torch.rand(1, 1, *HUMAN.sinogram_shape)
    return seconds(lambda: plain(g), warm_up=False), seconds(lambda: ours(g), budget=8)


def beside_plain(*settings_to_time: str) -> None:
    # Taking turns keeps a drift in the machine's speed out of the ratio.
    rounds = np.array([(plain_step(), *lightning_step(*settings_to_time)) for _ in range(ROUNDS)])
    before, after, data = np.median(rounds, axis=0)
    ratios = rounds[:, 0] / rounds[:, 1]
    print(
        f"Training step, batch 5: plain {before:.2f} s, lpd {after:.3f} s ({before / after:.1f}x; "
        f"{ratios.min():.1f}x to {ratios.max():.1f}x over {ROUNDS} rounds)"
    )
    print(f"Making and measuring the phantoms: {data / after:.1%} of that step")


def main(case: str = "") -> None:
    if case == "float32":
        beside_plain("trainer.accelerator=cpu", "trainer.precision=32-true")
    else:
        plain, ours = reconstruction()
        print(f"Reconstructing 512^2: plain {plain:.1f} s, lpd {ours:.2f} s ({plain / ours:.1f}x)")
        beside_plain("trainer.accelerator=cpu", "trainer.precision=bf16-mixed", "compile=true")


if __name__ == "__main__":
    main(*sys.argv[1:])
