"""What every method is, and the loop that the unrolled ones share."""

import inspect
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from lpd.common.errors import LpdError, whole_number
from lpd.common.registry import Registered
from lpd.core.forward_model import ForwardModel
from lpd.core.real_channels import from_real, network_spaces, on_real_channels
from lpd.methods.cost import Cost, iterative
from lpd.physics.extent import covering, cropped
from lpd.physics.forward_models import BeerLambert, Linear
from lpd.physics.geometry import Geometry
from lpd.physics.surroundings import without_surroundings

State = tuple[Tensor, Tensor]


class Method(Registered, nn.Module):
    """Maps a forward model and data in its range to images in its domain.

    A subclass sets `name` and writes `forward`. Its constructor's arguments are saved with its
    weights, so they must be plain values. One that takes `dimensions`, `image_channels` or
    `data_channels` is given the operator's, with a complex channel as two. `forward` may give a
    dictionary, with the images under `image`.

    It may also write `loss(self, op, g, truth)`, which gives one number and takes the place of the
    recipe's loss. `truth` is shaped like the images, or is None where the data have none. Further
    arguments get the batch's keys of their names.

    >>> class Backprojection(lpd.Method):
    ...     name = "backprojection"
    ...
    ...     def forward(self, op, g):
    ...         return op.adjoint_derivative(op.blank_image(g), g)
    >>> lpd.new_model(Backprojection(), geometry)(sinogram).shape
    torch.Size([32, 32])
    """

    takes = "any"  # operator; or only CT's `rays`, a `plain` one, or one of `counts`
    fits_any_geometry = False  # It needs neither training for a geometry nor the operator's norm.
    uses_neighbours = False  # It takes a stack whole. Other methods get its slices one by one.
    grows_its_grid = False  # It calls `on_covering_grid` itself.
    needs_exact_transpose = False  # It projects on the CPU, by `with_exact_transpose`.
    overlap = 0  # the further slices that a slab needs on each side, to hide its seams

    @property
    def expects_own_geometry(self) -> bool:
        """Whether its weights serve only the geometry that they were trained for."""
        return not self.fits_any_geometry

    def forward(self, op: ForwardModel, g: Tensor) -> Tensor:
        raise NotImplementedError


class Tuned(Method):
    """A classical method with one setting, which validation data choose unless it is given.

    A subclass names a constructor argument as its `setting`, with None as that argument's default,
    gives a `first_guess`, and reads `self.value` in `forward`.

    >>> class Smooth(lpd.Tuned):
    ...     name, setting, first_guess, largest = "smooth", "cutoff", 0.5, 1.0
    ...
    ...     def __init__(self, cutoff=None):
    ...         super().__init__()
    ...
    ...     def forward(self, op, g):
    ...         return op.pseudo_inverse(g, "hann", self.value)
    >>> Smooth().value, Smooth(cutoff=0.8).value
    (0.5, 0.8)
    """

    setting: str
    first_guess: float
    largest = float("inf")
    is_count = False  # The setting is a whole number.
    tuning_pixels = 2**21  # How much of the validation set each trial value is scored on.
    tuning_factors: tuple[float, ...] = (2, 2**0.5, 2**0.25)  # between trial values

    other_settings: ClassVar[dict[str, tuple[float, ...]]] = {}  # also tuned, among these values

    # The arguments that are flags of `lpd reconstruct`, with their help. None offers them all.
    options: ClassVar[Any] = None
    scan_defaults: ClassVar[dict[str, Any]] = {}  # where that command's differ from the class's

    @property
    def value(self) -> float:
        given = self.arguments[self.setting]
        return self.first_guess if given is None else float(given)

    @property
    def open_settings(self) -> list[str]:
        return [key for key in (self.setting, *self.other_settings) if self.arguments[key] is None]

    def choose(self, sinogram: Tensor, geometry: Geometry) -> float:
        """The setting for a measured scan, which has no validation data but its own views."""
        from lpd.methods.tuning import best_for_left_out_views

        return best_for_left_out_views(self, sinogram, geometry)

    def cost(self) -> Cost:
        return iterative(passes=100)


class Counted(Tuned):
    """A method whose setting is the iteration at which it stops."""

    setting, is_count = "iterations", True
    tuning_pixels = 2**17
    options: ClassVar[Any] = {"iterations": "after which it stops"}

    def __init__(self, iterations: int | None) -> None:
        super().__init__()
        if iterations is not None:
            whole_number("iterations", iterations, most=10**6)

    @property
    def iterations(self) -> int:
        return int(self.value)

    def cost(self) -> Cost:
        return iterative(self.iterations)


class Unrolled(Method):
    """A fixed number of steps on a primal state `f`, whose first channels are the image, and `h`.

    A subclass writes `start(op, g)` and `step(i, op, g, f, h)`, which each return `(f, h)`. `f` is
    `(batch, channels, *image_shape)`, and `h` any tensor.

    >>> class Descent(lpd.Unrolled):
    ...     def start(self, op, g):
    ...         return op.blank_image(g), g
    ...
    ...     def step(self, i, op, g, f, h):
    ...         return f + op.adjoint_derivative(f, g - op(f)), h
    >>> bool(lpd.psnr(lpd.new_model(Descent(50), geometry)(sinogram), truth) > 20)
    True
    """

    def __init__(self, iterations: int) -> None:
        super().__init__()
        self.iterations = whole_number("iterations", iterations, most=1000)
        self.recompute = False  # Keep only each step's input, and redo the step going backward.

    def start(self, op: ForwardModel, g: Tensor) -> State:
        raise NotImplementedError

    def step(self, i: int, op: ForwardModel, g: Tensor, f: Tensor, h: Tensor) -> State:
        raise NotImplementedError

    def iterates(self, op: ForwardModel, g: Tensor) -> Iterator[State]:
        f, h = self.start(op, g)
        for i in range(self.iterations):
            if self.recompute and torch.is_grad_enabled():
                f, h = checkpoint(self.step, i, op, g, f, h, use_reentrant=False)
            else:
                f, h = self.step(i, op, g, f, h)
            yield f, h

    def forward(self, op: ForwardModel, g: Tensor) -> Tensor:
        f, _ = deque(self.iterates(op, g), maxlen=1).pop()
        return self.image_of(op, f)

    def image_of(self, op: ForwardModel, f: Tensor) -> Tensor:
        return f[:, : op.domain.channels]


class UnrolledNetwork(Unrolled):
    """Its steps see real tensors, whatever the operator. An image is `self.c` of their channels."""

    def __init__(self, iterations: int, image_channels: int) -> None:
        super().__init__(iterations)
        self.c = whole_number("image_channels", image_channels, most=256)

    def iterates(self, op: ForwardModel, g: Tensor) -> Iterator[State]:
        return super().iterates(*on_real_channels(op, g, channels_apart=True))

    def image_of(self, op: ForwardModel, f: Tensor) -> Tensor:
        return from_real(f[:, : self.c], op.domain)

    def evaluation_point(self, f: Tensor) -> Tensor:
        """The paper's f^(2), where the operator is evaluated; f^(1) if there is no other."""
        return f[:, self.c : 2 * self.c] if f.shape[1] > self.c else f


def _sizes(op: ForwardModel) -> dict[str, int]:
    images, data = network_spaces(op)
    is_stack = op.geometry is not None and op.geometry.is_stack
    return {
        "dimensions": 2 if is_stack else len(images.shape),
        "image_channels": images.channels,
        "data_channels": data.channels,
    }


def fitted_arguments(kind: Any, arguments: dict[str, Any], op: ForwardModel) -> dict[str, Any]:
    """The constructor's arguments, with any of the operator's sizes and defaults that it takes."""
    taken = inspect.signature(kind.__init__).parameters
    sizes = {
        name: size for name, size in (_sizes(op) | op.network_defaults).items() if name in taken
    }
    if sizes.get("dimensions") == 2 and taken["dimensions"].default is not inspect.Parameter.empty:
        del sizes["dimensions"]  # A class may mean something else by that word.
    return sizes | arguments


def require_fit(method: Method, op: ForwardModel) -> None:
    """Refuses an operator that the method cannot take, or was not built for."""
    name, op_name = getattr(method, "name", type(method).__name__), type(op).__name__
    is_plain = op.geometry is not None and not op.per_sample
    is_plain &= op.domain.real_channels == op.range.real_channels == 1
    if method.takes == "rays" and not isinstance(op, Linear | BeerLambert):
        raise LpdError(f"method={name} is for CT alone, not {op_name}. Use primal_dual or tv.")
    if method.takes == "counts" and (isinstance(op, Linear | BeerLambert) or op.range.complex):
        raise LpdError(f"method={name} is for emitted counts, as with data=pet; not {op_name}.")
    if method.takes == "plain" and not is_plain:
        raise LpdError(
            f"method={name} needs a geometry, one real channel and no tensors for each sample, "
            f"unlike {op_name}. Use primal_dual, tv or cgls."
        )
    if not type(method).__module__.startswith("lpd."):
        return
    for key, needed in _sizes(op).items():
        built_for = method.arguments.get(key, needed)
        if built_for != needed and key == "dimensions":
            raise LpdError(
                f"This {name} has {built_for}D convolutions, but the geometry needs {needed}D "
                "ones. Train a model for that geometry, or use general, which fits any."
            )
        if built_for != needed:
            raise LpdError(f"This {name} has {key}={built_for}, but {op_name} needs {needed}.")


def require_finite(data: Tensor) -> None:
    if not data.isfinite().all():
        raise LpdError("The data hold NaN or infinity. Fill them in from their neighbours.")


def on_covering_grid(
    solve: Callable[[ForwardModel, Tensor], Tensor], op: ForwardModel, g: Tensor
) -> Tensor:
    """Solves for each sample on a grid that holds its object, and keeps the part asked for."""
    if type(op) is not Linear or not op.may_grow or len(g) == 0:
        return solve(op, g)
    grids = [covering(sample[0], op.geometry) for sample in g.detach().cpu().numpy()]
    if all(grid.image_shape == op.geometry.image_shape for grid in grids):
        return solve(op, g)
    images = g.new_empty(len(g), 1, *op.geometry.image_shape)
    for shape, grid in {grid.image_shape: grid for grid in grids}.items():
        chosen = [i for i, each_grid in enumerate(grids) if each_grid.image_shape == shape]
        wide = op.on(grid)
        if op.scale == 1:  # The method has no use for the operator's norm.
            wide.scale = 1.0
        data = g[chosen] * (wide.scale / op.scale)
        if shape[-2:] != op.geometry.image_shape[-2:]:
            data = torch.stack([without_surroundings(scan[0], grid) for scan in data])[:, None]
        result = solve(wide, data)
        images[chosen] = cropped(result, op.geometry.image_shape).to(images)
    return images


def memory_channels(name: str, count: int, least: int = 1) -> int:
    return whole_number(name, count, least, most=256)


def first_image(
    op: ForwardModel, g: Tensor, start: str, channels: int, filter: str = "hann"
) -> Tensor:
    image = op.pseudo_inverse(g, filter) if start == "fbp" else op.blank_image(g)
    return torch.cat([image] * channels, 1)
