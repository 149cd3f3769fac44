"""Which columns of k-space are measured."""

import numpy as np
import torch
from torch import Tensor

from lpd.common.draws import Rng
from lpd.common.errors import LpdError, one_of, positive_number

_CENTRE = 0.32  # of the measured columns lie in the middle of k-space, as in fastMRI


class ColumnMasks:
    def __init__(self, acceleration: float, kind: str) -> None:
        self.acceleration = positive_number("acceleration", acceleration)
        if self.acceleration < 1:
            raise LpdError(f"acceleration must be at least 1, not {acceleration}.")
        self.kind = one_of("mask", kind, ("random", "even"))

    def centre(self, columns: int) -> Tensor:
        """The part that all masks share."""
        central = max(round(_CENTRE * self._measured(columns)), 1)
        mask = torch.zeros(columns)
        mask[columns // 2 - central // 2 :][:central] = 1
        return mask

    def _measured(self, columns: int) -> int:
        return max(round(columns / self.acceleration), 1)

    def draw(self, rng: Rng, columns: int) -> Tensor:
        """`(1, 1, columns)`."""
        mask = self.centre(columns).numpy()
        free, wanted = np.flatnonzero(mask == 0), self._measured(columns) - int(mask.sum())
        if self.kind == "random":
            mask[rng.choice(free, wanted, replace=False)] = 1
        else:
            places = (np.arange(wanted) + rng.random()) * len(free) / max(wanted, 1)
            mask[free[places.astype(int)]] = 1
        return torch.from_numpy(mask).view(1, 1, -1)
