"""Builds a run's parts from its settings. A bad setting fails here, under its own key."""

import inspect
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import hydra
import torch
from pytorch_lightning import Trainer
from pytorch_lightning.callbacks import ProgressBar
from pytorch_lightning.utilities.exceptions import MisconfigurationException

from lpd.data.base import ScanData
from lpd.data.ellipses import Ellipses
from lpd.data.mayo import Mayo
from lpd.data.varied import Varied
from lpd.errors import LpdError, first_line, one_of, positive_number, suggest, whole_number
from lpd.io import model_file
from lpd.methods.base import Method, Unrolled
from lpd.methods.reconstructor import Reconstructor
from lpd.physics.beams import geometry_from_dict
from lpd.physics.forward_models import ForwardModel
from lpd.training.metrics import WINDOW
from lpd.training.recipe import Recipe
from lpd.training.settings import Settings
from lpd.training.speed import usable_precision

DATA: dict[str, Callable[..., ScanData]] = {"ellipses": Ellipses, "mayo": Mayo, "varied": Varied}
log = logging.getLogger(__name__)


@contextmanager
def _section(settings: Settings, group: str) -> Iterator[dict[str, Any]]:
    """Yields a copy of a group. An error that starts with one of its keys gets the full key."""
    try:
        yield dict(settings[group])
    except LpdError as error:
        if str(error).replace("=", " ").split()[0] in settings[group]:
            raise LpdError(f"{group}.{error}") from error
        raise
    except TypeError as error:
        raise LpdError(f"A key of {group} is wrong: {first_line(error)}.") from error


def _construct(kind: Any, values: dict[str, Any], **extra: Any) -> Any:
    """A built-in class by `name`, or a user's by `_target_`."""
    if "_target_" not in values:
        return kind.build(values.pop("name"), values | extra)
    target = values.pop("_target_")
    try:
        own: Any = hydra.utils.get_class(target)
    except (ImportError, ValueError) as error:
        raise LpdError(f"_target_ {target} cannot be imported. Is it on PYTHONPATH?") from error
    if not issubclass(own, kind) or "name" not in vars(own):
        raise LpdError(f"_target_ {target} must subclass lpd.{kind.__name__} and set `name`.")
    return kind.build(own.name, {k: v for k, v in values.items() if k != "name"} | extra)


def build_recipe(settings: Settings) -> Recipe:
    with _section(settings, "recipe") as values:
        read_elsewhere = ("name", "steps", "batch_size", "precision", "compile")
        return Recipe(**{key: value for key, value in values.items() if key not in read_elsewhere})


def build_model(settings: Settings, recipe: Recipe) -> Reconstructor:
    with _section(settings, "geometry") as values:
        geometry = geometry_from_dict(values)
    geometry = geometry.downscaled(whole_number("data.downscale", settings["data"]["downscale"]))
    if min(geometry.image_shape) < WINDOW:
        raise LpdError(f"geometry.image_shape over data.downscale must be at least {WINDOW}.")
    for key in {"mu", "photons"} & settings["data"].keys():
        positive_number(f"data.{key}", settings["data"][key])  # before a forward model copies it
    with _section(settings, "forward_model") as values:
        backend = settings["operator"]["backend"]
        op = _construct(ForwardModel, values, geometry=geometry, backend=backend)
    positive_number("The forward model's scale", op.scale)

    torch.manual_seed(whole_number("seed", settings["seed"], least=0, most=2**32 - 1))
    with _section(settings, "method") as values:
        method = _construct(Method, values)
    recipe.initialise(method)
    if isinstance(method, Unrolled):
        method.recompute = settings["recompute"]
    return Reconstructor(method, op)


def start_from(model: Reconstructor, source: str) -> None:
    description, weights = model_file.read(source)
    if (name := description["method"]["name"]) != model.method.name:
        raise LpdError(f"weights={source} is for method={name}, not method={model.method.name}.")
    model_file.check_fit(model.method, weights, source)
    model.method.load_state_dict(weights)
    model.record = description["record"]
    if description["geometry"] != model.geometry.to_dict():
        log.info("Moving the weights of %s to another geometry.", source)


def build_data(settings: Settings, model: Reconstructor, recipe: Recipe) -> ScanData:
    with _section(settings, "data") as values:
        del values["downscale"]
        kind = DATA[one_of("name", values.pop("name"), DATA)]
        shared = {"forward_model": model.forward_model, "seed": settings["seed"]}
        return kind(**values, **shared, reuse=recipe.reuse)


def build_trainer(settings: Settings, **parts: Any) -> Trainer:
    options = dict(settings["trainer"])
    known = inspect.signature(Trainer).parameters
    for key in options:
        if key not in known:
            raise LpdError(f"trainer.{key} is not an argument of Lightning.{suggest(key, known)}")
    for key in ("max_steps", "log_every_n_steps"):
        options[key] = whole_number(f"trainer.{key}", options[key])
    for key in ("limit_val_batches", "limit_test_batches"):
        if options[key] is not None:
            positive_number(f"trainer.{key}", options[key], or_zero=True)
    if isinstance(options["val_check_interval"], int):
        # Steps, where Lightning counts batches; and a short run is validated at its end.
        steps = min(options["val_check_interval"], options["max_steps"])
        options["val_check_interval"] = steps * options.get("accumulate_grad_batches", 1)
    if options["accelerator"] == "auto" and not torch.cuda.is_available():
        options["accelerator"] = "cpu"  # On Apple's GPU every projection would be a round trip.
    device_type = {"auto": "cuda", "gpu": "cuda"}.get(
        options["accelerator"], options["accelerator"]
    )
    if device_type == "cuda" and not torch.cuda.is_available():
        raise LpdError("trainer.accelerator asks for a GPU, but torch finds none. Use cpu or auto.")
    options["precision"] = usable_precision(options["precision"], device_type)
    if not options.get("enable_progress_bar", True):
        parts["callbacks"] = [c for c in parts["callbacks"] if not isinstance(c, ProgressBar)]
    defaults: dict[str, Any] = {
        "max_epochs": -1,
        "check_val_every_n_epoch": None,
        "num_sanity_val_steps": 0,
        "use_distributed_sampler": False,
        "enable_model_summary": False,
    }
    options["enable_checkpointing"] = True  # KeepLast always saves.
    with lightning_errors(ValueError, TypeError):
        return Trainer(**defaults | parts | options)


@contextmanager
def lightning_errors(*also: type[Exception]) -> Iterator[None]:
    kinds: tuple[type[Exception], ...] = (MisconfigurationException, *also)
    try:
        yield
    except kinds as error:
        raise LpdError(f"Lightning refuses the trainer.* settings: {first_line(error)}.") from error
