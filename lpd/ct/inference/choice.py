"""What `--model` names: a classical method with its options, or a model file."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from torch import Tensor

from lpd.common.errors import LpdError, suggest
from lpd.core.cost import NETWORK, Cost
from lpd.core.forward_model import ForwardModel
from lpd.core.method import Method, Tuned
from lpd.core.reconstructor import Reconstructor
from lpd.ct.forward_models import Linear
from lpd.ct.geometry import Geometry
from lpd.ct.inference.request import Request, flag_names
from lpd.ct.methods.general.pyramid import Level
from lpd.ct.methods.options import classical_methods, options_of
from lpd.ct.scans.options import ScanOptions
from lpd.io.names import ALIASES, find_model, names_a_model
from lpd.models import load

TILED_COST = Cost(voxel_bytes=60, ray_bytes=34, passes=12, slab_values=2**22, tile_bytes=480)
Build = Callable[..., Reconstructor]  # takes `geometry` and `backend`, and can be pickled


@dataclass(frozen=True)
class Classical:
    method: Tuned
    model = None
    fits_any_geometry = True

    @classmethod
    def named(cls, name: str, given: dict[str, Any]) -> "Classical":
        kind = classical_methods()[name]
        _refuse_unknown(name, given, options_of(kind))
        try:
            return cls(kind.build(name, kind.scan_defaults | given))
        except LpdError as error:
            is_about_a_flag = str(error).split()[0] in given
            raise LpdError(f"--{error}" if is_about_a_flag else str(error)) from error

    @property
    def name(self) -> str:
        return self.method.name

    @property
    def settings(self) -> dict[str, Any]:
        return {key: self.method.arguments[key] for key in options_of(type(self.method))}

    @property
    def is_tuned(self) -> bool:
        return self.method.arguments[self.method.setting] is not None

    def at(self, value: float) -> "Classical":
        return self.named(self.name, self.settings | {self.method.setting: value})

    @property
    def build(self) -> Build:
        return partial(classical_model, self.name, **self.method.arguments)

    def cost(self, geometry: Geometry) -> Cost:
        return self.method.cost()


@dataclass(frozen=True)
class Trained:
    name: str
    model: Reconstructor

    @property
    def method(self) -> Method:
        return self.model.method

    @property
    def fits_any_geometry(self) -> bool:
        return self.method.fits_any_geometry

    @property
    def settings(self) -> dict[str, Any]:
        return {"sha256": digest(find_model(self.name))}

    @property
    def build(self) -> Build:
        return partial(load, find_model(self.name).absolute())

    def cost(self, geometry: Geometry) -> Cost:
        if not self.method.overlap:
            return NETWORK
        skips_steps = Level(geometry, "native").may_skip_steps
        return TILED_COST._replace(step_share=0.6 if skips_steps else 1)


Choice = Classical | Trained


def choose(name: str, settings: dict[str, Any]) -> Choice:
    if name in classical_methods() and not names_a_model(name):
        return Classical.named(name, settings)
    model = load(name)
    op = model.forward_model
    if op.geometry is None or op.per_sample or op.range.real_channels > 1:
        raise LpdError(f"{name} is a model for {op.name}, not for CT scans. Use it with lpd.load.")
    trained = Trained(name, model)
    _refuse_unknown(ALIASES.get(name, name), settings, {})
    return trained


def _refuse_unknown(name: str, given: dict[str, Any], known: dict[str, str]) -> None:
    for key in sorted(given.keys() - known.keys()):
        takers = [other for other, kind in classical_methods().items() if key in options_of(kind)]
        if not takers:
            flags = [*flag_names(Request), *flag_names(ScanOptions), *known]
            raise LpdError(f"{key} is not a flag of lpd reconstruct.{suggest(key, flags)}")
        raise LpdError(f"--{key} goes with --model {' or '.join(takers)} only, not with {name}.")


def digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


class _Covering(Method):
    """A method on a grid that holds the object, which a measured scan's image need not."""

    def __init__(self, method: Method) -> None:
        super().__init__()
        self.method, self.uses_neighbours = method, method.uses_neighbours

    def forward(self, op: ForwardModel, g: Tensor) -> Tensor:
        return op.on_covering_grid(self.method, g)


def classical_model(
    name: str, /, geometry: Geometry, backend: str, **arguments: Any
) -> Reconstructor:
    method = Method.build(name, arguments)
    whole = method if method.grows_its_grid else _Covering(method)
    return Reconstructor(whole, Linear(geometry, backend))
