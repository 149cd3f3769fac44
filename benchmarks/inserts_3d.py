"""What is erased from a volume, and what leaks between slices: python inserts_3d.py PNG [MODEL]."""

import sys

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.nn.functional import avg_pool3d

import lpd
from lpd.inference.detail import with_detail
from lpd.methods.tv_weight import choose_weight

SLICES, SIDE, VIEWS, FINER = 17, 96, 90, 4
GEOMETRY = lpd.ParallelBeam((SIDE, SIDE), 1.0, VIEWS, SIDE, 1.0).stacked(SLICES)
PHOTONS, MU, DRAWS, MIDDLE = (1e4, 1e3), 0.02, 2, SLICES // 2
Z, Y, X = torch.meshgrid(
    *((torch.arange(FINER * n) - (FINER * n - 1) / 2) / FINER for n in GEOMETRY.image_shape),
    indexing="ij",
)


def sphere(x: float, y: float, diameter: float) -> Tensor:
    return (X - x) ** 2 + (Y - y) ** 2 + Z**2 < diameter**2 / 4


def inserts() -> dict[str, Tensor]:
    """In shares of the body's density. The cracks are air, a quarter of a voxel wide."""
    spheres = {
        f"sphere {d}, {c:.0%}": c * sphere(x, y, d)
        for y, c in ((-24, 0.05), (-8, 0.2))
        for x, d in ((-18, 2), (-4, 4), (14, 8))
    }
    return spheres | {
        "upright crack": -1.0 * (((Y - 6.125).abs() < 0.1) & (X.abs() < 20) & (Z.abs() < 5)),
        "flat crack": -1.0 * (((Z - 0.125).abs() < 0.1) & (torch.hypot(X + 13, Y - 22) < 8)),
        "one slice, 10%": 0.1 * ((Z.abs() < 0.5) & (torch.hypot(X - 13, Y - 22) < 4)),
    }


def coarse(fine: Tensor) -> Tensor:
    return avg_pool3d(fine[None], FINER)[0]


def results(data: Tensor, truth: Tensor, model: str) -> dict[str, Tensor]:
    """Of `(draws, 2, ...)` data. TV has the best of five weights for the first volume."""
    default = choose_weight(data[0, 0], GEOMETRY)
    weight = min(
        (default * 1.6**power for power in range(-2, 3)),
        key=lambda w: float((lpd.tv(data[0, 0], GEOMETRY, w, positive=True) - truth).norm()),
    )
    network, ray = lpd.load(model, geometry=GEOMETRY)(data), lpd.RayTransform(GEOMETRY)
    return {
        "FBP": lpd.fbp(data, GEOMETRY),
        "3D TV": lpd.tv(data, GEOMETRY, weight, positive=True),
        "network": network,
        **{f"--keep-detail {s}": with_detail(network, data, ray, s) for s in (0.5, 1)},
    }


def main(picture: str, model: str = "general") -> None:
    shapes, body = inserts(), (torch.hypot(X, Y) < 45).float()
    objects = torch.stack([body + sum(shapes.values()), body])
    thick = objects.unflatten(1, (SLICES, FINER)).mean(2)
    clean = lpd.RayTransform(GEOMETRY.plane.refined(FINER))(thick)
    truths, whole = [coarse(shape) for shape in shapes.values()], coarse(objects[0])
    inner = coarse((torch.hypot(X, Y) < 38).float()) == 1
    figure = Figure(figsize=(13, 5.8), layout="constrained")
    panels = figure.subplots(2 * len(PHOTONS), 6, height_ratios=[SIDE, SLICES] * len(PHOTONS))
    print("photons | method", *shapes, "its leak into each next slice | noise", sep=" | ")
    for photons, across, along in zip(PHOTONS, panels[::2], panels[1::2], strict=True):
        # Both objects get the same noise, so that their difference is the inserts' own.
        white = np.random.default_rng(0).standard_normal((DRAWS, 1, *clean.shape[1:]), "f")
        data = clean + torch.from_numpy(white) * (MU * clean / 2).exp() / photons**0.5 / MU
        shown = {"object": whole}
        for name, volumes in results(data, whole, model).items():
            filled, empty = volumes.unbind(1)
            change, beside = (
                (filled - empty).mean(0),
                truths[-1].roll(1, 0) + truths[-1].roll(-1, 0),
            )
            kept = (f"{(change * t).sum() / t.square().sum():.0%}" for t in [*truths, beside])
            print(f"{photons:.0e}", name, *kept, f"{empty[:, inner].std():.1%}", sep=" | ")
            shown[name] = filled[0]
        for top, side, (name, volume) in zip(across, along, shown.items(), strict=True):
            for axis, cut in ((top, volume[MIDDLE]), (side, volume[:, SIDE // 2 + 22])):
                axis.imshow(cut, cmap="gray", vmin=0.75, vmax=1.22)
                axis.set(xticks=[], yticks=[])
            top.set_title(name if photons == PHOTONS[0] else "")
        across[0].set_ylabel(f"{photons:,.0f} photons")
    figure.savefig(picture, dpi=90)


if __name__ == "__main__":
    main(*sys.argv[1:])
