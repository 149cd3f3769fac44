"""What every method is, and the loop that the unrolled ones share."""

from collections import deque
from collections.abc import Iterator
from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from lpd.common.errors import whole_number
from lpd.common.registry import Registered
from lpd.core.cost import Cost, iterative
from lpd.core.forward_model import ForwardModel

State = tuple[Tensor, Tensor]


class Method(Registered, nn.Module):
    """Maps a forward model and data in its range to images in its domain.

    A subclass sets `name` and writes `forward`. Its constructor's arguments are saved with its
    weights, so they must be plain values. One that takes `dimensions`, `image_channels` or
    `data_channels` is given the operator's, with a complex channel as two. `forward` may give a
    dictionary, with the images under `image`.

    >>> class Backprojection(lpd.Method):
    ...     name = "backprojection"
    ...
    ...     def forward(self, op, g):
    ...         return op.adjoint_derivative(op.blank_image(g), g)
    >>> lpd.new_model(Backprojection(), geometry)(sinogram).shape
    torch.Size([32, 32])
    """

    takes = "any"  # operator; or only one of `ct`, a `plain` one, or one of `counts`
    fits_any_geometry = False  # It needs neither training for a geometry nor the operator's norm.
    uses_neighbours = False  # It takes a stack whole. Other methods get its slices one by one.
    grows_its_grid = False  # It calls the operator's `on_covering_grid` itself.
    needs_exact_transpose = False  # It calls the operator's `with_exact_transpose`.
    overlap = 0  # the further slices that a slab needs on each side, to hide its seams

    @property
    def expects_own_geometry(self) -> bool:
        """Whether its weights serve only the geometry that they were trained for."""
        return not self.fits_any_geometry

    def forward(self, op: ForwardModel, g: Tensor) -> Tensor:
        raise NotImplementedError

    def loss(self, op: ForwardModel, g: Tensor, truth: Tensor | None) -> Tensor:
        """If a subclass writes this, its one number takes the place of the recipe's loss.

        `truth` is shaped like the images, or is None where the data have none. Further arguments
        get the batch's keys of their names.
        """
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

    def iterates(self, op: ForwardModel, g: Tensor) -> Iterator[Tensor] | None:
        """The image after each iteration, without end, if one run can give all counts."""
        return None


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
