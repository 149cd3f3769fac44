"""What the network erases or invents: faint inserts in a disc. python inserts.py PICTURE.png"""

import sys
from collections.abc import Callable

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

import lpd

GEOMETRY = lpd.ParallelBeam((128, 128), 1.0, 90, 128, 1.0)
DIAMETERS, CONTRASTS = (2, 4, 8, 14), (0.02, 0.05, 0.1, 0.2)  # pixels, and shares of the disc
PHOTONS, MU, DRAWS = (1e5, 1e4, 1e3), 0.02, 4


def disc(x: float, y: float, diameter: float) -> Tensor:
    """On a grid four times as fine."""
    t = (torch.arange(512) - 255.5) / 4
    return (torch.hypot(t - x, t[:, None] - y) < diameter / 2).float()


def coarse(fine: Tensor) -> Tensor:
    return torch.nn.functional.avg_pool2d(fine[None], 4)[0]


def main(picture: str) -> None:
    places = (-33, -11, 11, 33)
    shapes = {
        (d, c): c * disc(x, y, d)
        for x, d in zip(places, DIAMETERS, strict=True)
        for y, c in zip(places, CONTRASTS, strict=True)
    }
    body = disc(0, 0, 120)
    objects = torch.stack([body + sum(shapes.values()), body])
    clean = lpd.RayTransform(GEOMETRY.refined(4))(objects)
    methods: dict[str, Callable[[Tensor], Tensor]] = {
        "FBP": lambda y: lpd.fbp(y, GEOMETRY),
        "TV": lambda y: lpd.tv(y, GEOMETRY, iterations=400),
        "general": lpd.load("general", geometry=GEOMETRY),
    }
    figure = Figure(figsize=(9, 7), layout="constrained")
    inner = coarse(disc(0, 0, 100)) == 1
    print("photons | method | share of 5% contrast kept, by diameter | largest false 4x4 spot")
    for photons, axes in zip(PHOTONS, figure.subplots(3, 4), strict=True):
        # Both objects get the same noise, so that their difference is the inserts' own.
        white = torch.from_numpy(np.random.default_rng(0).standard_normal((DRAWS, 1, 90, 128), "f"))
        data = clean + white * (MU * clean / 2).exp() / photons**0.5 / MU
        shown = {"object": coarse(objects[0])}
        for name, method in methods.items():
            filled, empty = method(data).unbind(1)
            change = (filled - empty).mean(0)
            truths = (coarse(shapes[d, 0.05]) for d in DIAMETERS)
            kept = " ".join(f"{(change * t).sum() / t.square().sum():.0%}" for t in truths)
            spots = torch.nn.functional.avg_pool2d((empty - 1) * inner, 4, 1).abs().amax((1, 2))
            print(f"{photons:.0e} | {name} | {kept} | {spots.mean():.1%}")
            shown[name] = filled[0]
        for axis, (name, image) in zip(axes, shown.items(), strict=True):
            axis.imshow(image, cmap="gray", vmin=0.88, vmax=1.22)
            axis.set(title=name if photons == PHOTONS[0] else "", xticks=[], yticks=[])
        axes[0].set_ylabel(f"{photons:,.0f} photons")
    figure.savefig(picture, dpi=90)


if __name__ == "__main__":
    main(sys.argv[1])
