"""Self-contained model files: safetensors weights with a JSON description."""

import json
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.torch
import torch
from torch import Tensor

from lpd.common.atomic import write_bytes
from lpd.common.errors import LpdError, first_line, positive_number
from lpd.common.formats import VERSIONS, check_version
from lpd.io.names import PRETRAINED, find_model
from lpd.io.runs.privacy import shareable_record
from lpd.methods.base import Method
from lpd.methods.reconstructor import Reconstructor
from lpd.physics.forward_models import ForwardModel
from lpd.physics.geometry import Geometry, geometry_from_dict, require_geometry
from lpd.physics.geometry.base import frozen


def described(model: Reconstructor) -> dict[str, Any]:
    op = model.forward_model
    description = {
        "method": {"name": model.method.name, **model.method.arguments},
        "forward_model": {"name": op.name, **op.settings()},
        "geometry": model.geometry.to_dict(),
        "scale": op.scale,
        "record": shareable_record(model.record),
    }
    return description | ({} if model.unit == 1 else {"unit": model.unit})


def save(model: Reconstructor, path: str | Path) -> None:
    """Writes what `lpd.load` returned, or a LightningModule's `model`, as one file.

    >>> lpd.save(lpd.new_model("primal_dual", geometry), "model.safetensors")
    >>> lpd.load("model.safetensors").geometry == geometry
    True
    """
    model = getattr(model, "model", model)
    if not isinstance(model, Reconstructor):
        raise LpdError(
            f"Cannot save a {type(model).__name__}. Pass what lpd.load or lpd.new_model gave."
        )
    metadata = {"format_version": str(VERSIONS["model"]), "lpd": json.dumps(described(model))}
    # Copies, since safetensors refuses tied weights.
    state = model.method.state_dict()
    weights = {name: value.cpu().contiguous().clone() for name, value in state.items()}
    write_bytes(Path(path).expanduser(), safetensors.torch.save(weights, metadata))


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
        method.load_state_dict(weights)
        stored = description["geometry"]
        if isinstance(stored.get("angles"), list):  # They are radians, whatever they look like.
            stored = stored | {"angles": frozen(np.array(stored["angles"], float))}
        own_geometry = geometry_from_dict(stored)
        op_arguments |= {"geometry": geometry or own_geometry, "backend": backend}
        op = ForwardModel.build(op_arguments.pop("name"), op_arguments)
        if op.geometry == own_geometry:
            op.scale = positive_number("scale", description["scale"])
        model = Reconstructor(method, op)
        model.unit = positive_number("unit", description.get("unit", 1.0))
        model.record = dict(description["record"])
    except (KeyError, TypeError, AttributeError) as error:
        raise LpdError(f"{name_or_path} has a damaged description ({error!r}).") from error
    return model.eval().requires_grad_(False)


def read(name_or_path: str | Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    path = find_model(name_or_path)
    if path.suffix == ".ckpt":
        return _read_checkpoint(path)
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            version = metadata.get("format_version", "")
            check_version("model", int(version) if version.isdecimal() else None, path)
            weights = {key: file.get_tensor(key) for key in file.keys()}  # noqa: SIM118
        description = json.loads(metadata["lpd"])
        for key in ("method", "forward_model", "geometry", "record"):
            if not isinstance(description[key], dict):
                raise TypeError(f"its {key} is not described")
        if not all("name" in description[key] for key in ("method", "forward_model")):
            raise TypeError("no method is named")
        _check_record(description["record"])
    except (safetensors.SafetensorError, OSError, KeyError, TypeError, json.JSONDecodeError) as e:
        raise LpdError(
            f"{path} is truncated, damaged or not a model.safetensors ({first_line(e)}). "
            "Copy it again, or write it anew with resume=DIR."
        ) from e
    if "marks" not in description["record"]:
        description["record"] |= _marks_of_shipped(description["record"])
    return description, weights


def _marks_of_shipped(record: dict[str, Any] | None) -> dict[str, Any]:
    """For a file with none that is, or started from, a shipped model. Its time tells which."""
    shipped = json.loads((PRETRAINED / "marks.json").read_bytes())
    while record:
        for known in shipped:
            if record.get("train_minutes") in known["train_minutes"]:
                return {"marks": known["marks"]}
        record = record.get("started_from")
    return {}


def _check_record(record: Any) -> None:
    """The parts that lpd itself computes with."""
    kinds = {"data": dict, "scores": dict, "data_range": list, "started_from": dict, "marks": dict}
    for key, kind in (
        kinds | dict.fromkeys(["steps", "batch_size", "train_minutes"], Real)
    ).items():
        if record.get(key) is not None and not isinstance(record[key], kind):
            raise TypeError(f"its record's {key} is {record[key]!r}")
    ends = record.get("data_range", [0, 0])
    if len(ends) != 2 or not all(isinstance(end, Real) for end in ends):
        raise TypeError(f"its record's data_range is {ends!r}")
    if record.get("started_from"):
        _check_record(record["started_from"])


def _read_checkpoint(path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        state = checkpoint["state_dict"].items()
        return checkpoint["lpd"], {
            k.removeprefix("model.method."): v for k, v in state if k.startswith("model.method.")
        }
    except Exception as error:  # torch raises half a dozen kinds for a damaged file.
        raise LpdError(
            f"{path} is truncated, or a checkpoint that does not describe its model "
            f"({first_line(error)[:80]}). Use the run's model.safetensors, or resume=DIR."
        ) from error


def check_fit(method: Method, weights: dict[str, Tensor], source: str | Path) -> None:
    needed = {key: value.shape for key, value in method.state_dict().items()}
    if needed != {key: value.shape for key, value in weights.items()}:
        raise LpdError(
            f"The weights in {source} do not fit method={method.name} with {method.arguments}."
        )
