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
from lpd.methods.cost import Cost, iterative
from lpd.physics.extent import covering, cropped
from lpd.physics.forward_models import ForwardModel, Linear
from lpd.physics.geometry import Geometry
from lpd.physics.surroundings import without_surroundings

State = tuple[Tensor, Tensor]


class Method(Registered, nn.Module):
    """Maps a forward model and data `(batch, 1, m, n)` to images `(batch, 1, rows, columns)`.

    A subclass sets `name` and writes `forward`. Its constructor's arguments are saved with its
    weights, so they must be plain values. For a cone, tensors have a further axis, of slices or of
    detector rows, and a constructor that takes `dimensions` is given 3.

    It may also write `loss(self, op, g, truth)`, which gives one number and takes the place of the
    recipe's loss. `truth` is shaped like the images, or is None where the data have none.

    >>> class Backprojection(lpd.Method):
    ...     name = "backprojection"
    ...
    ...     def forward(self, op, g):
    ...         return op.adjoint_derivative(op.blank_image(g), g)
    >>> lpd.new_model(Backprojection(), geometry)(sinogram).shape
    torch.Size([32, 32])
    """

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

    # The arguments that are flags of `lpd reconstruct`, with their help. None offers them all.
    options: ClassVar[Any] = None
    scan_defaults: ClassVar[dict[str, Any]] = {}  # where that command's differ from the class's

    @property
    def value(self) -> float:
        given = self.arguments[self.setting]
        return self.first_guess if given is None else float(given)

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
    """A fixed number of steps on a primal state `f`, whose channel 0 is the image, and `h`.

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
        return f[:, :1]


def fitted_arguments(kind: Any, arguments: dict[str, Any], geometry: Geometry) -> dict[str, Any]:
    """The constructor's arguments, with `dimensions` if the method's class takes that."""
    if "dimensions" not in inspect.signature(kind.__init__).parameters:
        return arguments
    if geometry.rays_cross_slices:
        return {"dimensions": 3} | arguments
    return arguments


def require_dimensions(method: Method, geometry: Geometry) -> None:
    """Refuses a network of lpd's whose convolutions do not fit the geometry."""
    is_ours = type(method).__module__.startswith("lpd.")
    built_for = method.arguments.get("dimensions") if is_ours else None
    needed = 3 if geometry.rays_cross_slices else 2
    if built_for not in (None, needed):
        raise LpdError(
            f"This {method.name} has {built_for}D convolutions, but the geometry needs {needed}D "
            "ones. Train a model for that geometry, or use general, which fits any."
        )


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
    return image.repeat_interleave(channels, 1)


def evaluation_point(f: Tensor) -> Tensor:
    """The paper's f^(2), where the operator is evaluated; f^(1) if there is no other."""
    return f[:, 1:2] if f.shape[1] > 1 else f
