"""Scoring an image without a reference: by how well it predicts views that it never saw."""

import numpy as np
import torch
from torch import Tensor

from lpd.common.array_type import Array
from lpd.common.errors import LpdError
from lpd.core.filtering import mirror_filtered
from lpd.core.forward_model import ForwardModel
from lpd.core.noise import local_noise
from lpd.ct.geometry import Geometry
from lpd.ct.methods.general.pyramid import Level

MIN_VIEWS = 6


def split_views(
    geometry: Geometry, one_in: int = 6, fold: int | None = None
) -> tuple[Array, Array]:
    """The views to keep, and those to leave out. None left out has its opposite kept."""
    if len(geometry.angles) < MIN_VIEWS:
        raise LpdError(f"Leaving views out needs at least {MIN_VIEWS} of them.")
    folded = np.round(geometry.angles % geometry.period, 4) % round(geometry.period, 4)
    distinct, direction = np.unique(folded, return_inverse=True)
    if len(distinct) < MIN_VIEWS:
        direction = np.arange(len(folded))
    is_left_out = direction % one_in == (one_in // 2 if fold is None else fold)
    return np.flatnonzero(~is_left_out), np.flatnonzero(is_left_out)


class Predictor(ForwardModel):
    """Projects an image. Views are weighted so that their errors stand for the image's."""

    def __init__(self, geometry: Geometry, backend: str = "auto") -> None:
        super().__init__(geometry, backend)
        self.level = Level(geometry, backend)
        cells = self.level.geometry.detector_count
        top = max(min(1, self.level.geometry.cell_in_pixels), 1 / cells)
        self.root_ramp = (torch.arange(cells + 1) / cells).clamp(1 / cells, top).sqrt()
        frequencies = torch.linspace(0, 0.5, cells + 1) / self.level.geometry.cell_in_pixels
        # Joseph's interpolation blurs by about the square of this.
        self.blur = torch.sinc(0.9 * frequencies.clamp(max=0.5))

    def forward(self, f: Tensor) -> Tensor:
        return mirror_filtered(self.level.project(f), self.root_ramp)

    def weighted(self, line_integrals: Tensor) -> Tensor:
        """Measured views, as `forward` gives them. Unblurred, they would reward sharpening."""
        return mirror_filtered(self.level.data(line_integrals), self.root_ramp * self.blur)

    def noise_like(self, views: Tensor) -> Tensor:
        """White noise as strong as that of these views, `weighted`. It is the same on each call."""
        white = torch.randn(views.shape, generator=torch.Generator().manual_seed(0)).to(views)
        return self.weighted(white * local_noise(views).square().mean().sqrt())

    def decibels(self, images: Tensor, line_integrals: Tensor) -> Tensor:
        """How far the views stand above the error of each image's prediction."""
        wanted = self.weighted(line_integrals).double()
        errors = (self(images) - wanted).square().flatten(1).mean(1)
        ratios: Tensor = wanted.square().mean() / errors
        return 10 * ratios.log10()
