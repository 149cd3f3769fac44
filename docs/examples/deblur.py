"""A forward model and a method from outside the package. See docs/extending.md."""

import torch
from torch import Tensor, nn

import lpd


class Blur(lpd.ForwardModel):
    name = "blur"

    def __init__(self, geometry: lpd.ParallelBeam, backend: str = "auto", size: int = 5) -> None:
        super().__init__(geometry, backend)
        self.size = size

    def forward(self, f: Tensor) -> Tensor:
        return nn.functional.avg_pool2d(f, self.size, stride=1, padding=self.size // 2)


class Landweber(lpd.Method):
    """Gradient descent on the data term, with learned step lengths."""

    name = "landweber"

    def __init__(self, iterations: int = 8) -> None:
        super().__init__()
        self.steps = nn.Parameter(torch.full((iterations,), 0.1))

    def forward(self, op: lpd.ForwardModel, g: Tensor) -> Tensor:
        f = op.blank_image(g)
        for step in self.steps:
            f = f - step * op.adjoint_derivative(f, op(f) - g)
        return f
