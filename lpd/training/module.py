"""The one LightningModule, which wraps any method."""

import dataclasses
import inspect
import logging
import math
import time
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningModule
from torch import Tensor

from lpd.common.errors import LpdError, first_line
from lpd.data.batch import Batch, to_batch
from lpd.io.runs.model_file import described
from lpd.methods.base import Method, Unrolled
from lpd.methods.reconstructor import Reconstructor
from lpd.scores.functions import USUAL, ImageFunction, Score, own_metrics
from lpd.training.held_out import note_training_data, require_unseen
from lpd.training.recipe import Recipe

_FLAT_WEIGHT = 0.4
log = logging.getLogger(__name__)


class ReconstructionModule(LightningModule):
    """Trains `model`, from `lpd.load` or `lpd.new_model`, on batches of (images, sinograms).

    Keywords are the config's `recipe.*` keys, such as `lr`, `loss` and `optimizer`. `metrics`
    names more scores; they and a `loss` are functions of `(images, truth)` that give a number an
    image. It logs `train_loss`, and each score after `val_` or `test_`.

    >>> model = lpd.new_model("primal_dual", geometry, iterations=2)
    >>> module = lpd.ReconstructionModule(model, lr=0.001, optimizer="adam")
    >>> Trainer(max_steps=100).fit(module, lpd.EllipsesData(geometry))  # doctest: +SKIP
    """

    def __init__(
        self,
        model: Reconstructor,
        recipe: Recipe | None = None,
        seed: int = 0,
        metrics: Mapping[str, Any] | None = None,
        **changes: Any,
    ) -> None:
        super().__init__()
        try:
            self.recipe = dataclasses.replace(recipe or Recipe(), **changes)
        except TypeError as error:
            raise LpdError(f"A keyword is not a recipe key: {first_line(error)}.") from error
        if recipe is None:
            model.requires_grad_().train()
        self.model, self.seed = model, seed
        *slices, rows, columns = shape = model.geometry.image_shape
        self.keeps_slices = model.geometry.rays_cross_slices
        if not self.keeps_slices:  # A stack is scored as one tall image.
            shape = math.prod(slices) * rows, columns
        self.has_own_loss = _has_own_loss(model.method)
        # In a dictionary, so that a loss that is a module adds nothing to the checkpoints.
        self.functions = {"loss": self.recipe.loss_function(shape)}
        self.metrics: dict[str, Score] = dict(USUAL)
        for name, metric in own_metrics(metrics or {}).items():
            metric.try_out(shape)
            self.metrics[name] = metric
        self.recent_losses: list[float] = []
        self.scores: dict[str, list[float]] = defaultdict(list)

    def forward(self, measurement: Tensor) -> Tensor:
        images: Tensor = self.model(measurement)
        return images

    def configure_optimizers(self) -> torch.optim.Optimizer:
        trainer = self.trainer
        self.steps = (
            trainer.max_steps if trainer.max_steps > 0 else trainer.estimated_stepping_batches
        )
        if self.steps <= 0:
            self.steps = float("inf")  # With no end in sight, the rate does not fall.
        return self.recipe.make_optimizer(self.model)

    def on_fit_start(self) -> None:
        note_training_data(self.model, getattr(self.trainer, "datamodule", None))

    def on_test_start(self) -> None:
        require_unseen(self.model, getattr(self.trainer, "datamodule", None), "test")

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["lpd"] = described(self.model)  # With it, any checkpoint opens as a model.

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        # The rate and any dropout depend on the step alone, so a resumed run repeats them.
        rate = self.recipe.rate(self.global_step, self.steps)
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = rate * group["relative_rate"]
        key = np.random.SeedSequence([self.seed, self.global_step, self.global_rank])
        generator = torch.default_generator
        if self.device.type == "cuda":
            generator = torch.cuda.default_generators[self.device.index]
        generator.manual_seed(int(key.generate_state(1)[0]))

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        batch = to_batch(batch, self.model.forward_model)
        *earlier, last = (
            [self._methods_loss(batch)] if self.has_own_loss else self._recipes_losses(batch)
        )
        loss = last
        if earlier:
            fading = 1 - self.global_step / self.steps
            loss = last + self.recipe.iterate_loss * fading * torch.stack(earlier).mean()
        last_value, value = torch.stack([last, loss]).tolist()  # One wait for a GPU, not two.
        self._log_loss(last_value, batch_idx)
        if self.trainer.strategy.reduce_boolean_decision(not math.isfinite(value), all=False):
            raise LpdError(
                f"The loss is not finite at step {self.global_step + 1}. The last checkpoint is "
                "untouched: resume with a lower recipe.lr, or with trainer.precision=32-true."
            )
        return loss

    def _methods_loss(self, batch: Batch) -> Tensor:
        model = self.model
        op, g = model.inputs(batch.measurement, batch.op)
        truth = None
        if batch.probe is None:
            truth = batch.truth.reshape(len(g), 1, *op.geometry.image_shape) / model.unit
        method: Any = model.method
        loss = method.loss(op, g, truth)
        if not isinstance(loss, Tensor) or loss.numel() != 1 or not loss.requires_grad:
            found = f"shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else repr(loss)
            raise LpdError(
                f"{type(method).__name__}.loss must give one number that has a gradient, as a "
                f"tensor's .mean() does. It gave {found[:80]}."
            )
        return loss.float().reshape(())

    def _recipes_losses(self, batch: Batch) -> list[Tensor]:
        images = self._scored_images(batch)
        losses = [self._loss(batch, image) for image in images]
        if batch.flat is not None:  # Beside the errors at edges, faint detail counts for nothing.
            on_flat = self._loss(batch._replace(region=batch.flat), images[-1])
            losses[-1] = torch.lerp(losses[-1], on_flat, _FLAT_WEIGHT)
        return losses

    def _loss(self, batch: Batch, image: Tensor) -> Tensor:
        function, unit = self.functions["loss"], self.model.unit
        with torch.autocast(self.device.type, enabled=False):
            keeps_slices = self.keeps_slices and isinstance(function, ImageFunction)
            result, truth = batch.comparable(image.float(), keeps_slices)
            return function(result / unit, truth / unit).mean()

    def _scored_images(self, batch: Batch) -> list[Tensor]:
        """The result, after the iterates from the third on if the recipe scores them too."""
        model = self.model
        if not (self.recipe.iterate_loss and isinstance(model.method, Unrolled)):
            return [model(batch.measurement, batch.op)]
        *earlier, last = (f[:, 0] for f, _ in model.iterates(batch.measurement, batch.op))
        # Views are predicted from the finest grid alone.
        return [*(f for f in earlier[2:] if batch.probe is None or f.shape == last.shape), last]

    def _log_loss(self, loss: float, batch_idx: int) -> None:
        """Before the step's checkpoint, so that no row is missing after a resume."""
        self.recent_losses.append(loss)
        trainer: Any = self.trainer
        step = self.global_step + 1
        is_due = step % trainer.log_every_n_steps == 0 or step in (1, self.steps)
        if is_due and (batch_idx + 1) % trainer.accumulate_grad_batches == 0:
            rate = self.recipe.rate(step - 1, self.steps)
            self._report({"train_loss": float(np.mean(self.recent_losses)), "lr": rate}, step)
            self.recent_losses.clear()

    def validation_step(self, batch: Any, batch_idx: int) -> dict[str, Any]:
        """Returns the `images`, `truth`, `scores` and `seconds`, for callbacks.

        With lpd's data each rank scores the whole set, whatever their number.
        """
        batch = to_batch(batch, self.model.forward_model)
        with torch.autocast(self.device.type, enabled=False):
            started = time.perf_counter()
            result = self.model(batch.measurement, batch.op)
            if result.is_cuda:
                torch.cuda.synchronize(result.device)
            seconds = time.perf_counter() - started
            images, truth = (each.float() for each in batch.comparable(result, self.keeps_slices))
            scores = {name: metric(images, truth) for name, metric in self.metrics.items()}
        for name, values in scores.items():
            self.scores[name] += values.tolist()
        return {"images": images, "truth": truth, "scores": scores, "seconds": seconds}

    def test_step(self, batch: Any, batch_idx: int) -> dict[str, Any]:
        return self.validation_step(batch, batch_idx)

    def on_validation_epoch_end(self) -> None:
        self._report_scores("val")

    def on_test_epoch_end(self) -> None:
        self._report_scores("test")

    def _report_scores(self, split: str) -> None:
        means = {f"{split}_{name}": float(np.mean(values)) for name, values in self.scores.items()}
        if not self.trainer.sanity_checking:
            self._report(means, self.global_step)
        self.scores.clear()

    def _report(self, values: dict[str, float], step: int) -> None:
        # While fitting, rows get lpd's step. `Trainer.test` returns only what Lightning logs.
        is_fitting = self.trainer.state.fn == "fit"
        for name, value in values.items():
            is_shown = name in ("train_loss", "val_psnr")
            self.log(name, value, is_shown, False if is_fitting else None, batch_size=1)
        for logger in self.loggers if is_fitting else ():
            logger.log_metrics(values, step)


def _has_own_loss(method: Method) -> bool:
    """`Method` has no `loss` of its own, so that a subclass may keep anything under that name."""
    loss = getattr(type(method), "loss", None)
    if not inspect.isfunction(loss):
        return False
    try:
        inspect.signature(loss).bind(method, "op", "g", "truth")
    except TypeError:
        name = type(method).__name__
        log.warning("%s.loss does not take (op, g, truth), so the recipe's loss is used.", name)
        return False
    return True
