"""Scoring an image without a reference: by how well it predicts views that it never saw."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lpd.errors import LpdError
from lpd.physics.geometry import Geometry
from lpd.physics.pyramid import Level

FEWEST_VIEWS = 6


def split_views(geometry: Geometry, one_in: int = 6) -> tuple[NDArray[Any], NDArray[Any]]:
    """Those to keep, and those to leave out. No view left out has its opposite among the rest."""
    if len(geometry.angles) < FEWEST_VIEWS:
        raise LpdError(f"Leaving views out needs at least {FEWEST_VIEWS} of them.")
    folded = np.round(geometry.angles % geometry.period, 4) % round(geometry.period, 4)
    distinct, direction = np.unique(folded, return_inverse=True)
    if len(distinct) < FEWEST_VIEWS:
        direction = np.arange(len(folded))
    is_left_out = direction % one_in == one_in // 2
    return np.flatnonzero(~is_left_out), np.flatnonzero(is_left_out)


class Judge:
    """Errors are ramp-weighted, so that they stand for those of the image."""

    def __init__(self, line_integrals: Tensor, geometry: Geometry, backend: str = "auto") -> None:
        self.level = Level(geometry, backend)
        self.g = self.level.data(line_integrals)
        cells = self.g.shape[-1]
        frequency = torch.arange(cells + 1).to(self.g) / cells
        self.ramp = frequency.clamp(1 / cells, min(1, self.level.geometry.cell_in_pixels))

    def errors(self, images: Tensor) -> Tensor:
        """One per image of a batch."""
        return self._energy(self.g - self.level.project(images)).flatten(1).mean(1)

    def decibels(self, images: Tensor) -> Tensor:
        return 10 * (self._energy(self.g).mean() / self.errors(images)).log10()

    def _energy(self, views: Tensor) -> Tensor:
        spectrum = torch.fft.rfft(torch.cat([views, views.flip(-1)], -1).double())
        energy: Tensor = spectrum.abs().square() * self.ramp
        return energy
