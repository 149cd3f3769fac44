"""Simulated PET: Poisson counts through a body of water, over a smooth background."""

from typing import Any

import torch
from scipy.ndimage import binary_fill_holes, gaussian_filter
from torch import Tensor

from lpd.common.array_type import Array
from lpd.common.draws import Rng
from lpd.common.errors import LpdError, positive_number
from lpd.ct.data.synthetic.objects import random_phantom
from lpd.data.volume_slices import VolumeSlices
from lpd.pet.operator import PET

_WATER = 0.0096  # attenuation per mm at 511 keV
_BODY = 0.1  # of the mean activity, above which there is tissue
_MEAN_ACTIVITY = 0.25  # in the body


class PETData(VolumeSlices):
    """Takes an `lpd.PET`. Its batches have `image`, `measurement`, `attenuation` and `background`.

    `path` is a folder of volumes; without it, the images are phantoms. A slice has `counts` true
    coincidences, and `background` times as many of scatter and randoms.

    >>> next(iter(lpd.PETData(lpd.PET(geometry)).train_dataloader()))["attenuation"].shape
    torch.Size([1, 30, 46])
    """

    window = (0.0, 1.2)

    def __init__(
        self, forward_model: PET, counts: float = 2e5, background: float = 0.3, **shared: Any
    ) -> None:
        if not isinstance(forward_model, PET) or forward_model.geometry.is_volume:
            raise LpdError("data=pet needs forward_model=pet, or an lpd.PET, in a 2D geometry.")
        super().__init__(forward_model, **shared)
        self.ray = forward_model.ray
        self.true_counts = positive_number("counts", counts)
        self.background = positive_number("background", background, or_zero=True)

    def phantom(self, rng: Rng) -> Array:
        return random_phantom(rng, self.op.domain.shape)

    def simulated(self, rng: Rng, image: Tensor) -> dict[str, Tensor]:
        image = image if image.any() else torch.ones_like(image)  # A zoom may have missed it all.
        smooth = gaussian_filter(image.numpy(), 1.5)
        body = torch.from_numpy(binary_fill_holes(smooth > _BODY * smooth.mean()))
        truth = image * _MEAN_ACTIVITY / image[body].mean()
        emitted, depth = self.ray(torch.stack([truth, body.float()]))
        attenuation = (-_WATER * depth).exp()
        attenuation *= self.true_counts / (attenuation * emitted).sum()
        trues = attenuation * emitted
        scatter = torch.from_numpy(gaussian_filter(trues.numpy(), trues.shape[1] / 8, axes=1))
        background = self.background * (scatter + trues.mean()) / 2
        counts = torch.from_numpy(rng.poisson((trues + background).numpy())).float()
        per_ray = {"attenuation": attenuation, "background": background}
        return {"image": truth, "measurement": counts, **per_ray}
