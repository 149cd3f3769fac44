"""Bias, noise and a faint lesion's detectability, from repeated scans of some test slices."""

import logging
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.ndimage import uniform_filter
from tqdm.auto import tqdm

from lpd.common.array_type import Array
from lpd.common.errors import LpdError, finite_number, positive_number, whole_number
from lpd.core.reconstructor import Reconstructor
from lpd.ct import noise_and_lesions as measures
from lpd.ct.data.mayo import MayoData
from lpd.ct.noise_and_lesions import Spacing
from lpd.data.splits import evenly_spaced

_SOFT_TISSUE = 0.8, 1.3  # as densities: -200 to 300 HU
_PATCH_IN_DIAMETERS, _SMALLEST_PATCH = 4, 12
log = logging.getLogger(__name__)


class _Slice(NamedTuple):
    """What repeated scans of one slice gave, in HU."""

    errors: Array  # of the mean of the draws, in soft tissue
    variances: Array  # over the draws, there
    spectrum: tuple[Array, Array]
    absent: Array  # the channels' outputs, (draws, channels)
    present: Array
    patch_mm: float
    nyquist: float


@dataclass(frozen=True)
class CtScores:
    """The keys of `ct_scores`."""

    slices: int = 6
    draws: int = 10
    lesion_mm: float = 10.0
    lesion_hu: float = 20.0

    def __post_init__(self) -> None:
        whole_number("slices", self.slices)
        whole_number("draws", self.draws, least=4)
        positive_number("lesion_mm", self.lesion_mm)
        if finite_number("lesion_hu", self.lesion_hu) == 0:
            raise LpdError("lesion_hu must not be 0.")

    def require_fit(self, data: Any) -> None:
        if not isinstance(data, MayoData):
            raise LpdError("ct_scores are in Hounsfield units, so they need data=mayo.")
        if not data.count("test"):
            raise LpdError("ct_scores need a test patient. Name one in data.test_patients.")
        for index in self._indices(data):
            self._patch_side(data.spacing("test", index), data.shape)
        if data.slices.store.lacks_spacing(data.patients["test"]):
            log.warning(
                "The store has no pixel spacing for a test patient, so ct_scores take the "
                "geometry's. Run lpd prepare again on DICOM or NIfTI files to keep it."
            )

    @torch.no_grad()
    def measure(self, model: Reconstructor, data: Any, device: torch.device) -> dict[str, Any]:
        indices = tqdm(self._indices(data), "CT scores", unit="slice", disable=None)
        found = [self._of_slice(model.to(device), data, index, device) for index in indices]
        slices = [each for each in found if each is not None]
        if not slices:
            log.warning("No test slice holds soft tissue, so there are no ct_scores.")
            return {}
        frequencies, power = map(np.concatenate, zip(*(s.spectrum for s in slices), strict=True))
        step = 1 / min(s.patch_mm for s in slices)
        top = min(s.nyquist for s in slices)
        rings, means = measures.radial_means(frequencies, power, step, top)
        observer = measures.detectability(
            np.stack([s.absent for s in slices]), np.stack([s.present for s in slices])
        )
        return {
            "bias_hu": float(np.concatenate([s.errors for s in slices]).mean()),
            "noise_hu": float(np.concatenate([s.variances for s in slices]).mean() ** 0.5),
            "nps": {"cycles_per_mm": rings.tolist(), "hu2_mm2": means.tolist()},
            "detectability": observer.value,
            "detectability_low": observer.low,
            "detectability_high": observer.high,
        }

    def _indices(self, data: MayoData) -> list[int]:
        return evenly_spaced(data.count("test"), self.slices)

    def _patch_side(self, spacing: Spacing, shape: tuple[int, ...]) -> int:
        if self.lesion_mm < 2 * max(spacing):
            raise LpdError(
                f"ct_scores.lesion_mm={self.lesion_mm:g} is under two pixels of "
                f"{max(spacing):.2f} mm. Raise it, or lower data.downscale."
            )
        side = max(math.ceil(_PATCH_IN_DIAMETERS * self.lesion_mm / min(spacing)), _SMALLEST_PATCH)
        if side > min(shape):
            raise LpdError(f"ct_scores.lesion_mm={self.lesion_mm:g} is too large for the image.")
        return side

    def _of_slice(
        self, model: Reconstructor, data: MayoData, index: int, device: torch.device
    ) -> _Slice | None:
        fine = data.held_out_image("test", index)
        refine = data.refine
        truth = fine.reshape(data.shape[0], refine, -1, refine).mean((1, 3))
        tissue = (truth >= _SOFT_TISSUE[0]) & (truth <= _SOFT_TISSUE[1])
        if not tissue.any():
            return None
        spacing = data.spacing("test", index)
        side = self._patch_side(spacing, data.shape)
        top, left = _flattest_patch(truth, tissue, side)
        fine_spacing = spacing[0] / refine, spacing[1] / refine
        lesion = self.lesion_hu / 1000 * measures.disc(side * refine, fine_spacing, self.lesion_mm)
        with_lesion = fine.copy()
        with_lesion[top * refine :, left * refine :][: len(lesion), : len(lesion)] += lesion

        def errors(image: Array, stream: int) -> Array:
            """Each draw's error in HU. Every method gets the same noise."""
            seeds = np.random.default_rng([8, index, stream]).integers(2**32, size=self.draws)
            scanned = torch.from_numpy(image)[None].to(device)
            images = [model(data.simulate(scanned, [int(seed)], True)[1]).cpu() for seed in seeds]
            in_hu: Array = 1000 * (torch.cat(images).numpy() - truth)
            return in_hu

        absent, present = errors(fine, 0), errors(with_lesion, 1)
        patch = ..., slice(top, top + side), slice(left, left + side)
        channels = measures.channels(side, spacing, self.lesion_mm)
        return _Slice(
            errors=absent.mean(0)[tissue],
            variances=absent.var(0, ddof=1)[tissue],
            spectrum=measures.noise_power(absent[patch], spacing),
            absent=np.einsum("dyx,cyx->dc", absent[patch], channels),
            present=np.einsum("dyx,cyx->dc", present[patch], channels),
            patch_mm=side * min(spacing),
            nyquist=0.5 / max(spacing),
        )


def _flattest_patch(truth: Array, tissue: Array, side: int) -> tuple[int, int]:
    """The top left corner of the most even patch, of those with the most soft tissue."""
    mean, square, share = (
        uniform_filter(np.asarray(each, float), side, mode="constant")
        for each in (truth, truth**2, tissue)
    )
    rows, columns = (length - side + 1 for length in truth.shape)
    unevenness = (square - mean**2 + 1 - share)[side // 2 :, side // 2 :][:rows, :columns]
    top, left = np.unravel_index(unevenness.argmin(), unevenness.shape)
    return int(top), int(left)
