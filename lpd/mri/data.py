"""Simulated MRI: coils, a phase, a mask of columns and noise for each image."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from lpd.common.array_type import Array
from lpd.common.draws import Rng
from lpd.common.errors import LpdError, positive_number
from lpd.ct.data.synthetic.objects import random_phantom
from lpd.data.volume_slices import VolumeSlices
from lpd.mri.fastmri import fastmri_files
from lpd.mri.masks import ColumnMasks
from lpd.mri.operator import MRI


class MRIData(VolumeSlices):
    """Takes an `lpd.MRI`. Its batches have `image`, `measurement`, `mask` and `maps`.

    `path` is a folder of volumes; without it, the images are phantoms. One column in
    `acceleration` is measured, and `mask` is random or even.

    >>> next(iter(lpd.MRIData(lpd.MRI((32, 32), coils=4)).train_dataloader()))["maps"].shape
    torch.Size([1, 4, 32, 32])
    """

    window = (0.0, 1.2)

    def __init__(
        self,
        forward_model: MRI,
        acceleration: float = 4,
        mask: str = "random",
        noise_level: float = 0.01,
        **shared: Any,
    ) -> None:
        if not isinstance(forward_model, MRI):
            raise LpdError("data=mri needs forward_model=mri, or an lpd.MRI.")
        if shared.get("path") and fastmri_files(shared["path"]):
            raise LpdError(f"{shared['path']} holds .h5 files. For fastMRI's, use lpd.FastMRIData.")
        super().__init__(forward_model, **shared)
        self.masks = ColumnMasks(acceleration, mask)
        self.noise_level = positive_number("noise_level", noise_level, or_zero=True)

    def phantom(self, rng: Rng) -> Array:
        return random_phantom(rng, self.op.domain.shape)

    def simulated(self, rng: Rng, image: Tensor) -> dict[str, Tensor]:
        y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in image.shape), indexing="ij")
        terms = np.stack([x, y, x * y, x * x, y * y], -1)
        phase = rng.uniform(0, 2 * np.pi) + terms @ rng.normal(0, 0.8, 5)
        truth = image * torch.from_numpy(np.exp(1j * phase)).to(torch.cfloat)
        maps = torch.from_numpy(_coil_maps(rng, x + 1j * y, self.op.range.channels)).to(
            torch.cfloat
        )
        mask = self.masks.draw(rng, image.shape[1])
        clean = self.op.given(mask=mask[None], maps=maps[None])(truth[None, None])[0]
        noise = torch.view_as_complex(torch.from_numpy(rng.standard_normal((*maps.shape, 2), "f")))
        measurement = clean + self.noise_level / 2**0.5 * noise * mask
        return {"image": truth, "measurement": measurement.squeeze(0), "mask": mask, "maps": maps}


def _coil_maps(rng: Rng, places: Array, coils: int) -> Array:
    """The fields of wires round the image, as in a birdcage. Their squares sum to one."""
    turns = (np.arange(coils) + rng.normal(0, 0.15, coils)) / coils + rng.random()
    wires = rng.uniform(1.5, 2, coils) * np.exp(2j * np.pi * turns)
    fields = np.exp(2j * np.pi * rng.random((coils, 1, 1))) / (places - wires[:, None, None])
    maps: Array = fields / np.linalg.norm(fields, axis=0)
    return maps
