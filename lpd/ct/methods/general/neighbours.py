"""What a slice learns from those above and below it.

Slices are `(volumes * depth, channels, rows, columns)`. The end slices stand in for those beyond
them, so a single slice differs from its neighbours by nothing.
"""

import math
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate, linear

from lpd.ct.geometry import Geometry
from lpd.networks import bfloat16

DIRECTIONS = ("to_above", "to_below", "to_far", "to_near_update")
VOLUME_CONDITIONS = 10


def differences(
    slices: Tensor, depth: int, distance: int, trust: Tensor, z: int | None = None
) -> tuple[Tensor, Tensor]:
    """To the slices `distance` above and below, times `trust`, which has a channel for each.

    Given `z`, they are those of that slice alone, in a single volume.
    """
    if z is None:
        volumes = slices.unflatten(0, (-1, depth))
        numbers = torch.arange(depth, device=slices.device)
        above, below = (
            volumes.index_select(1, (numbers + step).clamp(0, depth - 1)).flatten(0, 1) - slices
            for step in (distance, -distance)
        )
    else:
        above = slices[min(z + distance, depth - 1)] - slices[z, None]
        below = slices[max(z - distance, 0)] - slices[z, None]
    return above * trust[:, :1], below * trust[:, 1:]


class SliceMixer(nn.Module):
    """Adds to each slice's features a linear map of their differences to its neighbours'."""

    def __init__(self, channels: int, distance: int) -> None:
        super().__init__()
        self.distance = distance
        self.weight = nn.Parameter(torch.zeros(channels, 2 * channels, 1, 1))

    def forward(self, features: Tensor, depth: int, trust: Tensor) -> Tensor:
        if depth == 1 and not torch.is_grad_enabled():
            return features
        if features.is_cpu and not torch.is_grad_enabled():
            volumes = zip(features.split(depth), trust.split(depth), strict=True)
            return torch.cat([z for x, near in volumes for z in self.one_by_one(x.split(1), near)])
        pixels = features.movedim(1, -1)  # as they lie in memory
        both = torch.cat(differences(pixels, depth, self.distance, trust), -1)
        return (pixels + linear(both, self.weight.flatten(1))).movedim(-1, 1)

    def one_by_one(self, slices: Iterable[Tensor], trust: Tensor) -> Iterator[Tensor]:
        """The same sums for one volume, without gradients. It holds only the slices that it needs.

        It spares the differences' copies, which cost more than the products.
        """
        depth, channels = len(trust), len(self.weight)
        maps = self.weight.flatten(1).unflatten(1, (2, -1)).movedim(1, 0) * trust
        kept = torch.eye(channels).to(maps) - maps.sum(1)
        coming = enumerate(slices)
        held = {}
        for z in range(depth):
            above = min(z + self.distance, depth - 1)
            below = max(z - self.distance, 0)
            while above not in held:
                number, features = next(coming)
                held[number] = features
            held.pop(below - 1, None)
            yield _weighted_sum([*maps[z], kept[z]], [held[above], held[below], held[z]])


def _weighted_sum(weights: list[Tensor], slices: list[Tensor]) -> Tensor:
    """Each of `slices`, `(1, channels, rows, columns)`, times a matrix along its channels."""
    is_plain = all(each.is_contiguous() and each.dtype == torch.bfloat16 for each in slices)
    if is_plain and bfloat16.is_fast() and slices[0].shape[1] % 2 == 0:
        return bfloat16.mixed(torch.cat(weights, 1), slices)
    total = torch.empty_like(slices[0])
    flat = total[0].flatten(1)
    parts = [each[0].flatten(1) for each in slices]
    with torch.autocast("cpu", enabled=False):
        # Joining the slices would cost more than three products.
        for number, (weight, part) in enumerate(zip(weights, parts, strict=True)):
            flat.T.addmm_(part.T, weight.T.contiguous().to(total), beta=min(number, 1))
    return total


@torch.no_grad()
def volume_conditioning(geometry: Geometry, f: Tensor, residual: Tensor) -> Tensor:
    """`VOLUME_CONDITIONS` numbers a slice, from `(volumes, 1, *shape)` images and residuals."""
    f, residual = (each.reshape(len(f), -1, *each.shape[-2:]) for each in (f, residual))
    depth = f.shape[1]
    numbers = torch.arange(depth, device=f.device)
    down, across = (f.diff(dim=axis).abs().mean((2, 3)).nan_to_num() for axis in (2, 3))
    within = (down + across) / 2
    between = f.diff(dim=1).abs().mean((2, 3))
    unlike = [
        ((between + 1e-3) / (within[:, neighbours] + 1e-3)).log()
        for neighbours in (slice(-1), slice(1, None))
    ]
    none = f.new_zeros(len(f), 1)
    conditioning = [
        numbers < depth - 1,
        numbers > 0,
        torch.cat([unlike[0], none], 1),
        torch.cat([none, unlike[1]], 1),
        math.log(min(max(geometry.slice_in_pixels, 0.25), 4)) * (depth > 1),
        float(geometry.rays_cross_slices),
        4 * geometry.cone_angles(),
        *interpolate(_correlations(residual), depth, mode="linear").unbind(1),
    ]
    columns = [torch.as_tensor(each).to(f).expand(len(f), depth) for each in conditioning]
    return torch.stack(columns, 2).flatten(0, 1)


def _correlations(residual: Tensor) -> Tensor:
    """Per detector row, with the next row, view and cell. Rings and a scintillator's blur show."""
    energy = residual.square().mean((2, 3)) + 1e-20
    views, cells = ((residual * residual.roll(1, axis)).mean((2, 3)) / energy for axis in (2, 3))
    rows = torch.zeros_like(energy)
    if residual.shape[1] > 1:
        pairs = (residual[:, 1:] * residual[:, :-1]).mean((2, 3))
        pairs = 2 * pairs / (energy[:, 1:] + energy[:, :-1])
        rows = (torch.cat([pairs[:, :1], pairs], 1) + torch.cat([pairs, pairs[:, -1:]], 1)) / 2
    return 2 * torch.stack([rows, views, cells], 1)
