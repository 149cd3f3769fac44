"""Faint spots kept, found and invented: python detection.py [PICTURE.png [MODEL]]."""

import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy.ndimage import label
from scipy.signal import fftconvolve
from torch import Tensor
from torch.nn.functional import avg_pool3d

import lpd
from lpd.ct.methods.tv_weight import choose_weight

SIDE, VIEWS, FINER, MU = 96, 180, 3, 0.02
PLANE = lpd.ParallelBeam((SIDE, SIDE), 1.0, VIEWS, SIDE, 1.0)
PLACES = (20, 0), (-20, 5), (0, 22), (4, -20), (0, 0)
DEVIATIONS = 5  # by which an ideal observer sees each spot in the data


class Spot(NamedTuple):
    """Lengths are in pixels. With a `thickness`, it lies in a stack."""

    width: float
    thickness: float | None = None

    @property
    def slices(self) -> int:
        return 1 if self.thickness is None else 15

    def cover(self, x: float = 0, y: float = 0) -> Tensor:
        """On a finer grid, about the middle of a pixel."""
        z, rows, columns = torch.meshgrid(
            *((torch.arange(FINER * n) + 0.5) / FINER - n // 2 - 0.5 for n in self.shape),
            indexing="ij",
        )
        across = torch.hypot(columns - x, rows - y) / self.width
        if self.thickness == self.width:
            return (torch.hypot(across, z / self.width) < 0.5).float()
        return ((across < 0.5) & (z.abs() < (self.thickness or 1) / 2)).float()

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.slices, SIDE, SIDE


class Trial(NamedTuple):
    spots: Tensor  # each with its contrast, as a share of the body's density
    template: Tensor  # one of them, bright, in the middle
    data: Tensor  # (draws, 2, ...): with the spots and without, under the same noise


def trial(spot: Spot, photons: float, draws: int) -> Trial:
    """Spots of both signs in a cylinder."""

    def scanned(fine: Tensor) -> Tensor:
        thick = fine.unflatten(0, (-1, FINER)).mean(1)
        rays: Tensor = lpd.RayTransform(PLANE.refined(FINER))(thick)
        return rays

    rays = (torch.arange(16 * SIDE) + 0.5) / 16 - SIDE / 2
    chords = 2 * (42**2 - rays**2).clamp(min=0).sqrt()
    body = chords.view(SIDE, 16).mean(1).expand(spot.slices, VIEWS, SIDE)
    sigma = (MU * body / 2).exp() / photons**0.5 / MU
    covers = [spot.cover(*place) for place in PLACES]
    contrasts = [DEVIATIONS / (scanned(cover) / sigma).norm() for cover in covers]
    spots = torch.stack([(-1) ** n * contrasts[n] * cover for n, cover in enumerate(covers)])
    white = np.random.default_rng(0).standard_normal((draws, 1, *body.shape), "f")
    data = torch.stack([body + scanned(spots.sum(0)), body]) + sigma * torch.from_numpy(white)
    spots = avg_pool3d(spots, FINER)
    return Trial(spots, spots[-1], data)


def kept(case: Trial, images: Tensor) -> float:
    """The share of the spots' contrast."""
    spots = case.spots.sum(0)
    return float(((images[:, 0] - images[:, 1]).mean(0) * spots).sum() / spots.square().sum())


def hits_and_false_alarms(case: Trial, images: Tensor) -> tuple[float, float]:
    """A spot counts where the image shows half its contrast. False ones are per scan."""
    shown = ((images[:, 0, None] - 1) * case.spots).sum((-3, -2, -1))
    hits = shown / case.spots.square().sum((1, 2, 3)) > 0.5
    template = (case.template / case.template.square().sum()).numpy()
    inner = np.hypot(*np.mgrid[:SIDE, :SIDE] - SIDE // 2) < 30
    responses = (
        fftconvolve((image.numpy() - 1) * inner, template, "same") for image in images[:, 1]
    )
    false = [label(each > 0.5)[1] + label(each < -0.5)[1] for each in responses]
    return float(hits.float().mean()), float(np.mean(false))


def methods(spot: Spot, model: str) -> dict[str, Callable[[Tensor], Tensor]]:
    g = PLANE.stacked(spot.slices) if spot.thickness else PLANE
    return {
        "FBP": lambda y: lpd.fbp(y, g),
        "TV": lambda y: lpd.tv(y, g, choose_weight(y[0, 0], g)),
        "general": lpd.load(model, geometry=g),
    }


def reconstructed(method: Callable[[Tensor], Tensor], case: Trial) -> Tensor:
    return method(case.data.squeeze(2)).reshape(*case.data.shape[:3], SIDE, SIDE)


ROWS = [
    *((Spot(width), 1e5) for width in (2, 4, 8, 14)),
    *((Spot(width), photons) for photons in (1e3, 1e7) for width in (2, 4, 8, 14)),
    *((Spot(*size), 1e4) for size in [(2, 2), (4, 4), (8, 8), (8, 1)]),
]
SHOWN = [ROWS[n] for n in (1, 2, -1)]


def main(picture: str | None = None, model: str = "general") -> None:
    figure = Figure(figsize=(9, 7), layout="constrained")
    panels = dict(zip(SHOWN, figure.subplots(len(SHOWN), 4), strict=True))
    print("spot | photons | contrast | FBP, TV and general: kept | hits | false alarms | noise")
    for spot, photons in ROWS:
        case = trial(spot, photons, 4 if spot.thickness else 16)
        images = {name: reconstructed(each, case) for name, each in methods(spot, model).items()}
        hits, false = zip(*(hits_and_false_alarms(case, x) for x in images.values()), strict=True)
        contrast = float(case.template.max())
        columns = [
            [f"{kept(case, each):.0%}" for each in images.values()],
            [f"{each:.0%}" for each in hits],
            [f"{each:.1f}" for each in false],
            [f"{each[:, 1, :, 28:68, 28:68].std():.2%}" for each in images.values()],
        ]
        print(spot, photons, f"{contrast:.1%}", *map(", ".join, columns), sep=" | ", flush=True)
        if (spot, photons) in panels:
            shown = {"object": 1 + case.spots.sum(0)} | {k: v[0, 0] for k, v in images.items()}
            for axis, (name, image) in zip(panels[spot, photons], shown.items(), strict=True):
                window = {"vmin": 1 - 1.5 * contrast, "vmax": 1 + 1.5 * contrast}
                axis.imshow(image[spot.slices // 2, 14:82, 14:82], cmap="gray", **window)
                axis.set(title=name if (spot, photons) == SHOWN[0] else "", xticks=[], yticks=[])
            thin = ", one slice of a stack" if spot.thickness else ""
            panels[spot, photons][0].set_ylabel(f"{spot.width} pixels{thin}")
    if picture:
        figure.savefig(picture, dpi=90)


if __name__ == "__main__":
    main(*sys.argv[1:])
