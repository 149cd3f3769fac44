"""Builds a run's model and recipe. A bad setting fails here, under its own key."""

import logging
from functools import partial
from typing import Any

import torch

from lpd.common.errors import LpdError, positive_number, whole_number
from lpd.core.forward_model import ForwardModel
from lpd.core.method import Method, Unrolled
from lpd.core.reconstructor import Reconstructor
from lpd.ct.geometry_files.geometry_file import geometry_from_config
from lpd.ct.projectors.choice import resolve_backend
from lpd.io.runs import model_file
from lpd.models import new_model
from lpd.scores.image import WINDOW
from lpd.training.config.settings import Settings, section
from lpd.training.config.targets import import_target, instantiate
from lpd.training.recipe import Recipe

log = logging.getLogger(__name__)


def _class_name(kind: Any, values: dict[str, Any]) -> Any:
    """Takes a built-in class's `name` out of the values, or a user's `_target_`."""
    name = values.pop("name", None)
    if "_target_" in values:
        users = import_target("method" if kind is Method else "forward_model", values)
        target = values.pop("_target_")
        if not (isinstance(users, type) and issubclass(users, kind)) or "name" not in vars(users):
            raise LpdError(f"_target_ {target} must subclass lpd.{kind.__name__} and set `name`.")
        name = vars(users)["name"]
    return name


def build_recipe(settings: Settings) -> Recipe:
    with section(settings, "recipe") as values:
        read_elsewhere = ("name", "steps", "batch_size", "precision", "compile")
        for_recipe = {key: value for key, value in values.items() if key not in read_elsewhere}
        optimizer = settings.get("optimizer")
        if optimizer is not None:
            import_target("optimizer", optimizer)
            for_recipe |= {
                key: optimizer[key] for key in ("lr", "weight_decay") if key in optimizer
            }
            for_recipe["optimizer"] = partial(
                instantiate, "optimizer", optimizer, torch.optim.Optimizer
            )
        return Recipe(**for_recipe)


def build_model(settings: Settings, recipe: Recipe) -> Reconstructor:
    with section(settings, "geometry") as values:
        geometry = geometry_from_config(values)
    if geometry.is_stack:
        raise LpdError("lpd.run takes a stack's slices one by one. Leave out geometry.slices.")
    geometry = geometry.downscaled(
        whole_number("data.downscale", settings["data"].get("downscale", 1))
    )
    if min(geometry.image_shape[-2:]) < WINDOW:
        raise LpdError(f"geometry.image_shape over data.downscale must be at least {WINDOW}.")
    for key in {"mu", "photons"} & settings["data"].keys():
        if settings["data"][key] is not None:  # before a forward model copies it
            if isinstance(settings["data"][key], list):
                raise LpdError(
                    f"data.{key} is one number. To train over a range of doses, use "
                    "data.train_photons=[low,high]; to test at several, sweep with -m."
                )
            positive_number(f"data.{key}", settings["data"][key])
    with section(settings, "forward_model") as values:
        backend = settings["operator"]["backend"]
        offered = {"geometry": geometry, "backend": backend}
        op = ForwardModel.build(_class_name(ForwardModel, values), values, offered)

    torch.manual_seed(whole_number("seed", settings["seed"], least=0, most=2**32 - 1))
    with section(settings, "method") as values:
        model = new_model(_class_name(Method, values), op, **values)
    recipe.initialise(model.method)
    if isinstance(model.method, Unrolled):
        model.method.recompute = settings["recompute"]
    positive_number("The forward model's scale", model.forward_model.scale)
    return model


def backend_name(model: Reconstructor, device: torch.device) -> str:
    op, is_exact = model.forward_model, model.method.needs_exact_transpose
    if op.geometry is None:
        return op.name
    return resolve_backend(op.backend, device, op.geometry, is_exact)


def start_from(model: Reconstructor, source: str, keeps_unit: bool) -> None:
    description, weights = model_file.read(source)
    name = description["method"]["name"]
    if name != model.method.name:
        raise LpdError(f"weights={source} is for method={name}, not method={model.method.name}.")
    op = model.forward_model
    is_same_operator = description["forward_model"]["name"] == op.name
    model_file.load_weights(model.method, op if is_same_operator else None, weights, source)
    model.record = description["record"]
    if keeps_unit or "unit" in description:
        model.unit = description.get("unit", 1.0)
    geometry = model_file.described(model)["geometry"]
    if description["geometry"] != geometry and model.method.expects_own_geometry:
        log.info("Moving the weights of %s to another geometry.", source)
