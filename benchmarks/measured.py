"""The public scans that the quality benchmarks use, and how they are scored."""

import os
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.ndimage import gaussian_filter
from torch import Tensor

import lpd
from lpd.ct.extent import covering, cropped
from lpd.ct.forward_models import Linear
from lpd.ct.geometry import Geometry
from lpd.ct.methods.tv_weight import choose_weight
from lpd.methods.tv import converged, minimise

FOLDER = Path(os.environ.get("LPD_TEST_DATA", "data")) / "measured"
_WIRE = {
    "flats": FOLDER / "steel-wire/flat_00001.tiff",
    "darks": FOLDER / "steel-wire/dark_00001.tiff",
}
# The file, how to read it, and the binning that brings it to about 300 cells.
SCANS: dict[str, tuple[str, dict[str, Any], int]] = {
    **{f"Helsinki t{k}": (f"htc2022_t{k}_full.mat", {}, 2) for k in "abcd"},
    "tooth": ("tooth.h5", {"slices": 0}, 2),
    "steel wire": ("steel-wire/tiffs", _WIRE | {"angles": "-88.2:91.8", "slices": 90}, 1),
    "neutron": (
        "neutron-360.tif",
        {"angles": "0:360", "layout": "ad", "photons": 46900, "axis": "auto"},
        2,
    ),
    "dendrites": ("dendrites.mat", {"layout": "da", "input": "line-integrals", "axis": "auto"}, 4),
}
CYLINDER: dict[str, Any] = {
    "angles": "0:-358",
    "beam": "cone",
    "source_distance": 308.7,
    "detector_distance": 149,
    "detector_spacing": 0.3703,
    "photons": 48000,
    "layout": "ads",
    "rings": True,
}


class Case(NamedTuple):
    sinogram: Tensor
    geometry: Geometry
    reference: Tensor
    is_cut_off: bool = False
    ends: int = 0  # the slices at each end of a volume that are not scored
    peak: float | None = None

    def psnr(self, images: Tensor) -> Tensor:
        """Inside the field of view, with the reference's range unless `peak` is given."""
        inside = torch.from_numpy(self.geometry.field_of_view()).expand_as(self.reference).clone()
        if self.ends:
            inside[: self.ends] = inside[-self.ends :] = False
        reference = self.reference[inside]
        error = (images[..., inside] - reference).square().mean(-1)
        return 10 * ((self.peak or reference.max() - reference.min()) ** 2 / error).log10()

    def best_fbp(self) -> float:
        settings = [
            ("ramp", 1.0),
            *(("hann", cutoff) for cutoff in (1, 0.7, 0.5, 0.35, 0.25, 0.15)),
        ]
        images = [
            lpd.fbp(self.sinogram, self.geometry, *s, truncated=self.is_cut_off) for s in settings
        ]
        return float(self.psnr(torch.stack(images)).max())

    def network(self, model: str) -> Tensor:
        images: Tensor = lpd.load(model, geometry=self.geometry)(self.sinogram)
        return images

    def softened_psnr(self, images: Tensor) -> float:
        """The best of these images under the best blur, since the reference has one of its own."""
        blurred = [gaussian_filter(images, sigma, axes=(-2, -1)) for sigma in np.r_[0:0.8:0.05]]
        return float(self.psnr(torch.from_numpy(np.stack(blurred))).max())

    def tv_sweep(self, iterations: int | None = 500, positive: bool = False) -> Tensor:
        """At the default weight first, then at enough others to hold the best for the reference."""
        default = choose_weight(self.sinogram, self.geometry)
        images: dict[int, Tensor] = {}
        # To convergence, weights go one at a time, since a batch waits for its slowest.
        powers, steps = ([0, -2, -1, 1, 2, 3], (1, 2, 3)) if iterations else ([0], (1,))
        while True:
            weights = [default * 1.6**power for power in powers]
            images |= dict(zip(powers, self.tv(weights, iterations, positive), strict=True))
            best = max(images, key=lambda power: self.psnr(images[power]))
            if min(images) < best < max(images) or len(images) > 12:
                return torch.stack(list(images.values()))
            powers = [best + (step if best == max(images) else -step) for step in steps]

    def tv(self, weights: list[float], iterations: int | None, positive: bool = False) -> Tensor:
        op = Linear(covering(self.sinogram.numpy(), self.geometry))
        g = (self.sinogram * op.scale).expand(len(weights), 1, *op.data_shape)
        solve = partial(minimise, iterations=iterations) if iterations else converged
        images: Tensor = solve(op, g, torch.tensor(weights), positive=positive)[:, 0]
        return cropped(images, self.geometry.image_shape)


def thinned(name: str, views: int, coarser: int = 1) -> Case:
    file, options, binning = SCANS[name]
    scan = lpd.read_scan(FOLDER / file, **options, bin=binning * coarser)
    return left_out(scan[0], scan.geometry, views, scan.is_cut_off)


def left_out(sinogram: Tensor, geometry: Geometry, views: int, is_cut_off: bool = False) -> Case:
    """A few of the views. The reference is ramp FBP of the others."""
    count = len(geometry.angles)
    kept = np.arange(views) * count // views
    rest = np.setdiff1d(np.arange(count), kept)
    reference = lpd.fbp(sinogram[..., rest, :], geometry.views(rest), "ramp", truncated=is_cut_off)
    return Case(sinogram[..., kept, :], geometry.views(kept), reference, is_cut_off)
