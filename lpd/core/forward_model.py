"""The operator: all that a method may know of the physics."""

import copy
import functools
import itertools
from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar, Self

import torch
from torch import Generator, Tensor, nn

from lpd.common.errors import LpdError, first_line
from lpd.common.registry import Registered
from lpd.core.space import Space
from lpd.core.tensors import as_tensor


class MissingTensor(LpdError, AttributeError):
    pass


class ForwardModel(Registered, nn.Module):
    """An operator K from a `domain` to a `range`, which are each an `lpd.Space`.

    A subclass sets `name` and writes `forward`, whose derivative should have a norm near one.
    The other methods have defaults that suit any operator that autograd can follow. With a
    `geometry`, the domain is its image. The range, if left out, is found by calling `forward`.

    `per_sample` names the tensors that differ between samples. `given` sets them as attributes.

    >>> class Inpainting(lpd.ForwardModel):
    ...     name, per_sample = "inpainting", ("mask",)
    ...
    ...     def __init__(self, side=32):
    ...         super().__init__(domain=lpd.Space((side, side)), range=lpd.Space((side, side)))
    ...
    ...     def forward(self, f):
    ...         return self.mask * f
    >>> Inpainting().given(mask=torch.zeros(1, 1, 32, 32))(truth[None, None]).any()
    tensor(False)
    """

    per_sample: ClassVar[tuple[str, ...]] = ()
    has_alike_channels = False  # The range's are, as coils are: a network takes any number.
    network_defaults: ClassVar[dict[str, Any]] = {}  # for the methods that take these arguments
    has_views = False  # The range's last axis but one lists the views of its geometry.
    modality = ""  # of lpd's own operators: ct, mri or pet
    is_transmission = False  # It gives the share of photons that pass, at `mu` per unit of image.

    def __init__(
        self,
        geometry: Any = None,
        backend: str = "auto",
        *,
        domain: Space | None = None,
        range: Space | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(domain, Space) and not hasattr(geometry, "image_shape"):
            raise LpdError(f"{type(self).__name__} needs a geometry, or domain=lpd.Space(shape).")
        self.geometry, self.backend = geometry, backend
        self.domain = domain or Space(geometry.image_shape)
        if range is not None:
            self.range = range
        self._subsets: dict[tuple[int, int], Self] = {}

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for name in {"forward", "adjoint_derivative", "pseudo_inverse"} & vars(cls).keys():
            setattr(cls, name, _in_full_precision(vars(cls)[name]))

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            if name not in self.per_sample:
                raise
        raise MissingTensor(
            f"{type(self).__name__} needs {name} for each sample. Put it in the batch, or pass "
            f"{name}= to the model or to the operator's given()."
        )

    @cached_property
    def range(self) -> Space:
        like = next(itertools.chain(self.parameters(), self.buffers()), torch.empty(0))
        try:
            data = self(self.domain.zeros(1, torch.empty(0, device=like.device)))
        except MissingTensor as error:
            raise LpdError(f"{type(self).__name__} must state range=lpd.Space(...).") from error
        return Space(tuple(data.shape[2:]), data.shape[1], data.is_complex())

    @cached_property
    def scale(self) -> float:
        """Measurements times this are in the units of `forward`."""
        return 1.0

    @property
    def data_shape(self) -> tuple[int, ...]:
        return self.range.sample_shape

    def forward(self, f: Tensor) -> Tensor:
        raise NotImplementedError

    def adjoint_derivative(self, f: Tensor, h: Tensor) -> Tensor:
        """The adjoint of the operator's derivative at `f`, applied to `h`."""
        with torch.autocast(f.device.type, enabled=False):
            result: Tensor = torch.func.vjp(self, _widened(f))[1](_widened(h))[0]
        return result

    def pseudo_inverse(self, g: Tensor, filter: str = "hann", cutoff: float = 1.0) -> Tensor:
        """A first image from data: FBP in CT, and by default the adjoint."""
        return self.adjoint_derivative(self.blank_image(g), g)

    def best_inverse(self, g: Tensor, filter: str = "hann", cutoff: float = 1.0) -> Tensor:
        """As `pseudo_inverse`, where a better image is worth more time and needs no gradient."""
        return self.pseudo_inverse(g, filter, cutoff)

    def ramp(self, like: Tensor) -> Tensor:
        """The response, along the range's last axis, of a P that gives K* P K a norm near one."""
        return like.new_ones(self.range.shape[-1] + 1)

    def precondition(self, residual: Tensor) -> Tensor:
        """A filter P for which K* P K is close to the identity."""
        return residual

    def linearised(self, g: Tensor) -> tuple["ForwardModel", Tensor]:
        """A linear model of the same measurement, and the data as it expects them."""
        return self, g

    def normalised(self, g: Tensor) -> tuple["ForwardModel", Tensor]:
        """The same with a norm near one, for an operator whose norm depends on the sample."""
        return self, g

    def unscaled(self) -> Self:
        """For a method that has no use for `scale`, which may be slow to find."""
        return self

    def with_exact_transpose(self, device: torch.device) -> Self:
        """Itself, or a copy whose projectors' adjoints are their exact transposes there."""
        parts: list[Any] = [part for part in self.modules() if hasattr(part, "exact_backend")]
        changes = {part.backend: part.exact_backend(device) for part in parts}
        if all(old == new for old, new in changes.items()):
            return self
        matched = copy.deepcopy(self)
        matched._subsets.clear()
        for part in matched.modules():
            if getattr(part, "backend", None) in changes:
                part.backend = changes[part.backend]
        return matched

    def on_covering_grid(
        self, solve: Callable[["ForwardModel", Tensor], Tensor], g: Tensor
    ) -> Tensor:
        """`solve(self, g)`, on a larger domain if the data also see what lies beyond this one."""
        return solve(self, g)

    def measure(self, f: Tensor, noise: Any, generator: Generator) -> Tensor:
        """A noisy measurement of `f`, before scaling."""
        noisy: Tensor = noise(self(f) / self.scale, generator)
        return noisy

    def blank_image(self, g: Tensor) -> Tensor:
        return self.domain.zeros(len(g), g)

    def given(self, **tensors: Any) -> Self:
        """The operator of some samples. Each tensor's first axis is the batch, or has length 1."""
        unknown = sorted(tensors.keys() - set(self.per_sample))
        if unknown:
            listed = ", ".join(self.per_sample) or "nothing"
            raise LpdError(f"{type(self).__name__} takes {listed} per sample, not {unknown[0]}.")
        op = copy.copy(self)
        vars(op).update({name: as_tensor(each, name) for name, each in tensors.items()})
        return op

    @property
    def tensors(self) -> dict[str, Tensor]:
        """Those that `given` has set."""
        return {name: vars(self)[name] for name in self.per_sample if name in vars(self)}

    def of_sample(self, index: int) -> Self:
        own = {k: v[index : index + 1] for k, v in self.tensors.items() if v.ndim and len(v) > 1}
        return self.given(**own) if own else self

    def try_out(self, g: Tensor) -> None:
        """Checks that it maps a batch of images to data like `g`."""
        name, blank = type(self).__name__, self.blank_image(g)
        shapes = "".join(f", {key} of {tuple(each.shape)}" for key, each in self.tensors.items())
        given = f"images of {tuple(blank.shape)}{shapes}"
        try:
            with torch.no_grad():
                data = self(blank)
        except (RuntimeError, IndexError) as error:
            raise LpdError(f"{name} fails on {given} ({first_line(error)}).") from error
        if len(data) != len(g) or not self.range.holds(data):
            raise LpdError(
                f"{name} gives {data.dtype} of {tuple(data.shape)} for {given}, but its range is "
                f"{self.range}. Tensors are (batch, channels, *shape)."
            )

    def subset(self, first: int, count: int) -> Self:
        """The operator of every `count`th view, in the same units."""
        if not self.has_views or count > self.range.shape[-2]:
            raise LpdError(f"subsets={count} needs as many views, which {self.name} has not.")
        views = slice(first, None, count)
        if (first, count) not in self._subsets:
            self._subsets[first, count] = self.on(self.geometry.views(views))
        op = self._subsets[first, count]
        op.scale = self.scale
        tensors = {name: each[..., views, :] for name, each in self.tensors.items()}
        return op.given(**tensors) if tensors else op

    def settings(self) -> dict[str, Any]:
        return {k: v for k, v in self.arguments.items() if k not in ("geometry", "backend")}

    def on(self, geometry: Any) -> Self:
        """The same model in another geometry."""
        return type(self)(geometry=geometry, backend=self.backend, **self.settings())

    @cached_property
    def of_one_slice(self) -> Self:
        """The model of each slice of a stack."""
        return self.on(self.geometry.plane)


def _widened(value: Any) -> Any:
    is_half = isinstance(value, Tensor) and value.dtype in (torch.bfloat16, torch.float16)
    return value.float() if is_half else value


def _in_full_precision(method: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Mixed precision is for the networks. It would put rounding errors into the physics."""

    @functools.wraps(method)
    def wrapped(self: ForwardModel, *args: Any, **options: Any) -> Tensor:
        device = args[0].device.type if args and isinstance(args[0], Tensor) else "cpu"
        if device == "meta" or not torch.is_autocast_enabled(device):
            return method(self, *args, **options)
        with torch.autocast(device, enabled=False):
            return method(self, *map(_widened, args), **options)

    return wrapped
