"""Keeps the weights that validate best: a loss can fall while the images get worse."""

import logging
import math
from typing import Any

from pytorch_lightning import Callback, LightningModule, Trainer

log = logging.getLogger(__name__)


class KeepBest(Callback):
    """Remembers the weights with the best validation PSNR."""

    def __init__(self) -> None:
        self.state: dict[str, Any] = {"start": None, "best": -math.inf, "step": None}

    def start(self, module: LightningModule, score: float | None) -> None:
        """Lets weights that were trained before compete too."""
        self.state["start"] = score
        self.offer(module, score, 0)

    def offer(self, module: LightningModule, score: float | None, step: int) -> None:
        if score is not None and score > self.state["best"]:
            weights = {name: value.cpu().clone() for name, value in module.state_dict().items()}
            self.state |= {"best": score, "step": step, "weights": weights}

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        score = trainer.callback_metrics.get("val_psnr")
        if score is not None and not trainer.sanity_checking:
            self.offer(pl_module, float(score), trainer.global_step)

    def restore(self, module: LightningModule) -> dict[str, Any]:
        """Says what it kept, and returns that for the model's record."""
        start, best, step = (self.state[key] for key in ("start", "best", "step"))
        if step is None:
            log.warning("No validation gave a finite score, so the last weights are tested.")
            return {}
        module.load_state_dict(self.state["weights"])
        if start is None:
            log.info("Keeping the weights of step %d, with %.2f dB in validation.", step, best)
            return {"kept_step": step}
        if step:
            log.info(
                "Validation improved from %.2f to %.2f dB. Keeping the weights of step %d.",
                *(start, best, step),
            )
        else:
            log.warning(
                "Validation did not improve on %.2f dB, so the starting weights are kept.", start
            )
        return {"kept_step": step, "validation_gain": best - start}

    def state_dict(self) -> dict[str, Any]:
        return self.state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.state = state_dict
