"""The one LightningModule, which wraps any method."""

from collections import defaultdict
from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningModule
from torch import Tensor

from lpd.data.base import Batch
from lpd.errors import LpdError
from lpd.methods.base import Unrolled
from lpd.methods.reconstructor import Reconstructor
from lpd.training.metrics import all_scores
from lpd.training.recipe import LOSSES, Recipe


class ReconstructionModule(LightningModule):
    def __init__(self, model: Reconstructor, recipe: Recipe, seed: int = 0) -> None:
        super().__init__()
        self.model, self.recipe, self.seed = model, recipe, seed
        self.recent_losses: list[float] = []
        self.validation: dict[str, list[float]] = defaultdict(list)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.recipe.make_optimizer(self.model)

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        # The rate and any dropout depend on the step alone, so a resumed run repeats them.
        rate = self.recipe.rate(self.global_step, self.trainer.max_steps)
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = rate * group["relative_rate"]
        key = np.random.SeedSequence([self.seed, self.global_step, self.global_rank])
        generator = torch.default_generator
        if self.device.type == "cuda":
            generator = torch.cuda.default_generators[self.device.index]
        generator.manual_seed(int(key.generate_state(1)[0]))

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        batch = Batch(*batch)
        images = self._scored_images(batch)
        with torch.autocast(self.device.type, enabled=False):
            *earlier, loss = (
                LOSSES[self.recipe.loss](*batch.comparable(f.float())).mean() for f in images
            )
        self._log_loss(loss, batch_idx)
        if earlier:
            fading = 1 - self.global_step / self.trainer.max_steps
            loss = loss + self.recipe.iterate_loss * fading * torch.stack(earlier).mean()
        if self.trainer.strategy.reduce_boolean_decision(not loss.isfinite(), all=False):
            raise LpdError(
                f"The loss is not finite at step {self.global_step + 1}. The last checkpoint is "
                "untouched: resume with a lower recipe.lr, or with trainer.precision=32-true."
            )
        return loss

    def _scored_images(self, batch: Batch) -> list[Tensor]:
        """The result, after the iterates from the third on if the recipe scores them too."""
        model, op = self.model, batch.op or self.model.forward_model
        if not (self.recipe.iterate_loss and isinstance(model.method, Unrolled)):
            return [model(batch.measurement, op)]
        states = model.method.iterates(op, model.scaled(batch.measurement, op))
        *earlier, last = (f[:, 0] for f, _ in states)
        return [*earlier[2:], last]

    def _log_loss(self, loss: Tensor, batch_idx: int) -> None:
        """Before the step's checkpoint, so that no row is missing after a resume."""
        self.recent_losses.append(loss.item())
        trainer: Any = self.trainer
        step = self.global_step + 1
        is_due = step % trainer.log_every_n_steps == 0 or step in (1, trainer.max_steps)
        if is_due and (batch_idx + 1) % trainer.accumulate_grad_batches == 0:
            rate = self.recipe.rate(step - 1, trainer.max_steps)
            self._report({"train_loss": float(np.mean(self.recent_losses)), "lr": rate}, step)
            self.recent_losses.clear()

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        """Every rank scores the whole set, so that scores do not depend on their number."""
        batch = Batch(*batch)
        with torch.autocast(self.device.type, enabled=False):
            image = self.model(batch.measurement, batch.op)
            for name, values in all_scores(*batch.comparable(image)).items():
                self.validation[f"val_{name}"] += values.tolist()

    def on_validation_epoch_end(self) -> None:
        means = {name: float(np.mean(values)) for name, values in self.validation.items()}
        self._report(means, self.global_step)
        self.validation.clear()

    def _report(self, values: dict[str, float], step: int) -> None:
        shown = {
            name: value for name, value in values.items() if name in ("train_loss", "val_psnr")
        }
        self.log_dict(shown, prog_bar=True, logger=False, batch_size=1)
        for logger in self.loggers:
            logger.log_metrics(values, step)
