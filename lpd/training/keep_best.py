"""For training without a reference, where the loss can fall while the images get worse."""

import logging
from typing import Any

from pytorch_lightning import Callback, LightningModule, Trainer

log = logging.getLogger(__name__)


class KeepBest(Callback):
    """Remembers the weights with the best validation score, the starting ones included."""

    def __init__(self) -> None:
        self.state: dict[str, Any] = {}

    def start(self, module: LightningModule, score: float) -> None:
        """Before the first step, with the starting weights' validation PSNR in dB."""
        self.state = {"start": score}
        self._keep(module, score, 0)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        score = trainer.callback_metrics.get("val_psnr")
        if score is not None and not trainer.sanity_checking and score > self.state["best"]:
            self._keep(pl_module, float(score), trainer.global_step)

    def restore(self, module: LightningModule) -> dict[str, Any]:
        """Says what it kept, and returns that for the model's record."""
        module.load_state_dict(self.state["weights"])
        start, best, step = (self.state[key] for key in ("start", "best", "step"))
        if step:
            log.info(
                "Predicting the validation views improved from %.2f to %.2f dB. Keeping the "
                "weights of step %d.",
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

    def _keep(self, module: LightningModule, score: float, step: int) -> None:
        weights = {name: value.cpu().clone() for name, value in module.state_dict().items()}
        self.state |= {"best": score, "step": step, "weights": weights}
