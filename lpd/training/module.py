"""The one LightningModule, which wraps any method."""

import dataclasses
import time
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningModule
from torch import Tensor

from lpd.common.errors import LpdError, first_line
from lpd.core.batch import Batch, scored_shape, to_batch
from lpd.core.method import Method, Unrolled
from lpd.core.reconstructor import Reconstructor
from lpd.io.runs.model_file import described
from lpd.scores.functions import USUAL, ImageFunction, Keywords, Score, own_metrics
from lpd.training.cuda_graph import GraphedLosses
from lpd.training.held_out import note_training_data, require_unseen
from lpd.training.recipe import Recipe

_FLAT_WEIGHT = 0.4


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
        shape = scored_shape(model.forward_model)
        self.keeps_slices = len(shape) == 3
        self.has_own_loss = type(model.method).loss is not Method.loss
        own_loss = model.method.loss if self.has_own_loss else None
        self.loss_keywords = Keywords(f"{type(model.method).__name__}.loss", own_loss, 3)
        self.graphed: Callable[[Batch], Tensor] | None = None
        # In a dictionary, so that a loss that is a module adds nothing to the checkpoints.
        self.functions = {"loss": self.recipe.loss_function(shape)}
        self.metrics: dict[str, Score] = dict(USUAL)
        for name, metric in own_metrics(metrics or {}).items():
            metric.try_out(shape)
            self.metrics[name] = metric
        self.recent_losses: list[Tensor] = []
        self.scores: dict[str, list[float]] = defaultdict(list)

    def forward(self, measurement: Tensor, **tensors: Any) -> Tensor:
        images: Tensor = self.model(measurement, **tensors)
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

    def use_cuda_graph(self) -> None:
        self.graphed = GraphedLosses(self.model, self._losses)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        losses = (self.graphed or self._losses)(self._batch(batch))
        loss = last = losses[-1]
        if len(losses) > 1:
            fading = 1 - self.global_step / self.steps
            loss = last + self.recipe.iterate_loss * fading * losses[:-1].mean()
        self.recent_losses.append(torch.stack([last, loss]).detach())
        self._watch_loss(batch_idx)
        return loss

    def _losses(self, batch: Batch) -> Tensor:
        """The last is the result's, and any before it are those of iterates."""
        if self.has_own_loss:
            return self._methods_loss(batch)[None]
        return torch.stack(self._recipes_losses(batch))

    def _batch(self, given: Any) -> Batch:
        batch = to_batch(given, self.model.forward_model)
        functions = [*self.functions.values(), *self.metrics.values()]
        named = [each.keywords.names for each in functions if isinstance(each, ImageFunction)]
        for key in sorted(set(batch.extras or ()).difference(self.loss_keywords.names, *named)):
            raise LpdError(
                f"Nothing takes the batch's key {key}. Leave it out, or name it in the operator's "
                "per_sample, or as an argument of a loss or a metric."
            )
        return batch

    def _methods_loss(self, batch: Batch) -> Tensor:
        model = self.model
        op, g = model.inputs(batch.measurement, batch.op)
        truth = None
        if batch.probe is None:
            sides = batch.truth.shape[-len(op.domain.shape) :]
            truth = batch.truth.reshape(len(g), op.domain.channels, *sides) / model.unit
        method = model.method
        loss = method.loss(op, g, truth, **self.loss_keywords.chosen(batch.extras or {}))
        if not isinstance(loss, Tensor) or loss.numel() != 1 or not loss.requires_grad:
            found = f"shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else repr(loss)
            raise LpdError(
                f"{type(method).__name__}.loss must give one number that has a gradient, as a "
                f"tensor's .mean() does. It gave {found[:80]}."
            )
        return loss.float().reshape(())

    def _recipes_losses(self, batch: Batch) -> list[Tensor]:
        images, outputs = self._scored_images(batch)
        batch = batch._replace(extras={**(batch.extras or {}), **outputs})
        losses = [self._loss(batch, image) for image in images]
        if batch.flat is not None:  # Beside the errors at edges, faint detail counts for nothing.
            on_flat = self._loss(batch._replace(region=batch.flat), images[-1])
            losses[-1] = torch.lerp(losses[-1], on_flat, _FLAT_WEIGHT)
        return losses

    def _loss(self, batch: Batch, image: Tensor) -> Tensor:
        function, unit = self.functions["loss"], self.model.unit
        with torch.autocast(self.device.type, enabled=False):
            is_own = isinstance(function, ImageFunction)
            result, truth = batch.comparable(
                _single(image), self.keeps_slices and is_own, not is_own
            )
            return _called(function, result / unit, truth / unit, batch.extras or {}).mean()

    def _scored_images(self, batch: Batch) -> tuple[list[Tensor], dict[str, Tensor]]:
        """The result, after the iterates from the third on if the recipe scores them too; and the
        method's further outputs.
        """
        model, method = self.model, self.model.method
        # Iterates are images alone, so a loss that names more gets the method's own `forward`.
        loss = self.functions["loss"]
        names_more = isinstance(loss, ImageFunction) and loss.keywords.names - set(
            batch.extras or ()
        )
        wants_outputs = names_more and type(method).forward is not Unrolled.forward
        if not (self.recipe.iterate_loss and isinstance(method, Unrolled)) or wants_outputs:
            outputs = model.outputs(batch.measurement, batch.op)
            return [outputs.pop("image")], outputs
        op, states = batch.op or model.forward_model, model.iterates(batch.measurement, batch.op)
        *earlier, last = (method.image_of(op, f).squeeze(1) for f, _ in states)
        # Views are predicted from the finest grid alone.
        earlier = [f for f in earlier[2:] if batch.probe is None or f.shape == last.shape]
        return [*earlier, last], {}

    def _watch_loss(self, batch_idx: int) -> None:
        """Before the step's checkpoint, so that no row is missing after a resume."""
        trainer: Any = self.trainer
        step = self.global_step + 1
        is_due = step % trainer.log_every_n_steps == 0 or step in (1, self.steps)
        is_due &= (batch_idx + 1) % trainer.accumulate_grad_batches == 0
        if not is_due and self.device.type != "cpu":
            return  # Reading the loss would wait for the GPU.
        lasts, totals = torch.stack(self.recent_losses[0 if is_due else -1 :]).T.tolist()
        if is_due:
            rate = self.recipe.rate(step - 1, self.steps)
            self._report({"train_loss": float(np.mean(lasts)), "lr": rate}, step)
            self.recent_losses.clear()
        if trainer.strategy.reduce_boolean_decision(not np.isfinite(totals).all(), all=False):
            raise LpdError(
                f"The loss is not finite at step {step}. The last checkpoint is "
                "untouched: resume with a lower recipe.lr, or with trainer.precision=32-true."
            )

    def validation_step(self, batch: Any, batch_idx: int) -> dict[str, Any]:
        """Returns the `images`, `truth`, `scores` and `seconds`, for callbacks.

        With lpd's data each rank scores the whole set, whatever their number.
        """
        batch = self._batch(batch)
        with torch.autocast(self.device.type, enabled=False):
            started = time.perf_counter()
            outputs = self.model.outputs(batch.measurement, batch.op)
            result = outputs.pop("image")
            if result.is_cuda:
                torch.cuda.synchronize(result.device)
            seconds = time.perf_counter() - started
            images, truth = (each.float() for each in batch.comparable(result, self.keeps_slices))
            others = {**(batch.extras or {}), **outputs}
            scores = {k: _called(each, images, truth, others) for k, each in self.metrics.items()}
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
            number = torch.tensor(value)  # On a GPU, the progress bar would fetch it at each step.
            self.log(name, number, is_shown, False if is_fitting else None, batch_size=1)
        for logger in self.loggers if is_fitting else ():
            logger.log_metrics(values, step)


def _single(image: Tensor) -> Tensor:
    return image if image.is_complex() else image.float()


def _called(score: Score, images: Tensor, truth: Tensor, others: Mapping[str, Any]) -> Tensor:
    is_own = isinstance(score, ImageFunction)
    return score(images, truth, **others if is_own else {})
