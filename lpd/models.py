"""Makes and opens models. It knows all of lpd's methods and operators."""

import importlib
from pathlib import Path
from typing import Any

import torch

from lpd.common.errors import LpdError, positive_number
from lpd.core.compatibility import fitted_arguments
from lpd.core.forward_model import ForwardModel
from lpd.core.method import Method
from lpd.core.reconstructor import Reconstructor
from lpd.ct.forward_models import Linear
from lpd.ct.geometry import Geometry, require_geometry, stored_geometry
from lpd.io.runs.model_file import check_fit, load_weights, read

# Importing a class registers its name.
for _module in ("methods", "ct.methods", "mri.operator", "pet.operator"):
    importlib.import_module(f"lpd.{_module}")


def method_class(name: str) -> Any:
    """`Method` itself for an unknown name, which `Method.build` will refuse."""
    return Method.known.get(name, Method)


def new_model(
    method: str | Method, geometry: Geometry | ForwardModel, **arguments: Any
) -> Reconstructor:
    """An untrained model for a geometry's line integrals, or for any operator in its place.

    `method` and `arguments` are as in the config. `method` may also be your own `Method` object.

    >>> lpd.new_model("primal_dual", geometry, iterations=5)(sinogram).shape
    torch.Size([32, 32])
    """
    op = geometry if isinstance(geometry, ForwardModel) else Linear(geometry)
    if isinstance(method, str):
        arguments = fitted_arguments(method_class(method), arguments, op)
        method = Method.build(method, arguments)
    return Reconstructor(method, op)


def load(
    name_or_path: str | Path, *, geometry: Geometry | None = None, backend: str = "auto"
) -> Reconstructor:
    """Opens a shipped model or a `model.safetensors`, ready for inference.

    `general` needs the scan's `geometry`. Other weights, moved to one, may need more training.
    Call `requires_grad_()` on the result to train it.

    >>> model = lpd.load("general", geometry=geometry)
    >>> bool(lpd.psnr(model(sinogram), truth) > lpd.psnr(lpd.fbp(sinogram, geometry), truth))
    True
    """
    description, weights = read(name_or_path)
    if geometry is not None:
        require_geometry(geometry)
    try:
        method_arguments, op_arguments = description["method"], description["forward_model"]
        name = method_arguments.pop("name")
        with torch.device("meta"):  # A file must hold the weights of the network it describes.
            check_fit(Method.build(name, method_arguments), weights, name_or_path)
        with torch.random.fork_rng(devices=[]):
            method = Method.build(name, method_arguments)
        own_geometry = description["geometry"] and stored_geometry(description["geometry"])
        if geometry is not None and own_geometry is None:
            raise LpdError(f"{name_or_path} is for an operator that takes no geometry.")
        offered = {"geometry": geometry or own_geometry, "backend": backend}
        op = ForwardModel.build(op_arguments.pop("name"), op_arguments, offered)
        load_weights(method, op, weights, name_or_path)
        if op.geometry == own_geometry:
            op.scale = positive_number("scale", description["scale"])
        model = Reconstructor(method, op)
        model.unit = positive_number("unit", description.get("unit", 1.0))
        model.record = dict(description["record"])
    except (KeyError, TypeError, AttributeError) as error:
        raise LpdError(f"{name_or_path} has a damaged description ({error!r}).") from error
    return model.eval().requires_grad_(False)
