"""Self-contained model files: safetensors weights with a JSON description."""

import json
from numbers import Real
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from lpd.common.atomic import write_bytes
from lpd.common.errors import LpdError, first_line
from lpd.common.formats import VERSIONS, check_version
from lpd.core.forward_model import ForwardModel
from lpd.core.method import Method
from lpd.core.reconstructor import Reconstructor
from lpd.io.names import PRETRAINED, find_model
from lpd.io.runs.privacy import shareable_record

_OPERATOR = "operator/"  # before the names of the operator's own tensors


def described(model: Reconstructor) -> dict[str, Any]:
    op = model.forward_model
    description = {
        "method": {"name": model.method.name, **model.method.arguments},
        "forward_model": {"name": op.name, **op.settings()},
        "geometry": None if op.geometry is None else op.geometry.to_dict(),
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
    try:
        metadata = {"format_version": str(VERSIONS["model"]), "lpd": json.dumps(described(model))}
    except TypeError as error:
        raise LpdError(
            f"The method's and the operator's arguments must be plain values ({error})."
        ) from error
    state = model.method.state_dict() | model.forward_model.state_dict(prefix=_OPERATOR)
    # Copies, since safetensors refuses tied weights.
    weights = {name: value.cpu().contiguous().clone() for name, value in state.items()}
    write_bytes(Path(path).expanduser(), safetensors.torch.save(weights, metadata))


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
            if not isinstance(description[key], dict | None if key == "geometry" else dict):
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
        return checkpoint["lpd"], {
            key.removeprefix("model.method.").replace("model.forward_model.", _OPERATOR): value
            for key, value in checkpoint["state_dict"].items()
            if key.startswith(("model.method.", "model.forward_model."))
        }
    except Exception as error:  # torch raises half a dozen kinds for a damaged file.
        raise LpdError(
            f"{path} is truncated, or a checkpoint that does not describe its model "
            f"({first_line(error)[:80]}). Use the run's model.safetensors, or resume=DIR."
        ) from error


def check_fit(method: Method, weights: dict[str, Tensor], source: str | Path) -> None:
    needed = {key: value.shape for key, value in method.state_dict().items()}
    if needed != {k: v.shape for k, v in weights.items() if not k.startswith(_OPERATOR)}:
        raise LpdError(
            f"The weights in {source} do not fit method={method.name} with {method.arguments}."
        )


def load_weights(
    method: Method, op: ForwardModel | None, weights: dict[str, Tensor], source: str | Path
) -> None:
    check_fit(method, weights, source)
    method.load_state_dict({k: v for k, v in weights.items() if not k.startswith(_OPERATOR)})
    own = {k.removeprefix(_OPERATOR): v for k, v in weights.items() if k.startswith(_OPERATOR)}
    if op is not None and own:
        if {k: v.shape for k, v in op.state_dict().items()} != {k: v.shape for k, v in own.items()}:
            raise LpdError(f"The operator's tensors in {source} do not fit this {op.name}.")
        op.load_state_dict(own)
