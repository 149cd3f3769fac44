"""What a slice learns from those above and below it.

Slices are `(volumes * depth, channels, rows, columns)`. The end slices stand in for those beyond
them, so a single slice differs from its neighbours by nothing.
"""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate, linear

from lpd.physics.geometry import Geometry

DIRECTIONS = ("to_above", "to_below", "to_far", "to_near_update")
VOLUME_FACTS = 10


def differences(slices: Tensor, depth: int, distance: int, trust: Tensor) -> tuple[Tensor, Tensor]:
    """To the slices `distance` above and below, times `trust`, which has a channel for each."""
    volumes, numbers = slices.unflatten(0, (-1, depth)), torch.arange(depth, device=slices.device)
    above, below = (
        volumes.index_select(1, (numbers + step).clamp(0, depth - 1)).flatten(0, 1) - slices
        for step in (distance, -distance)
    )
    return above * trust[:, :1], below * trust[:, 1:]


class SliceMixer(nn.Module):
    """Adds to each slice's features a linear map of their differences to its neighbours'."""

    def __init__(self, channels: int, distance: int) -> None:
        super().__init__()
        self.distance = distance
        self.weight = nn.Parameter(torch.zeros(channels, 2 * channels, 1, 1))

    def forward(self, features: Tensor, depth: int, trust: Tensor) -> Tensor:
        learns = torch.is_grad_enabled() and (features.requires_grad or self.weight.requires_grad)
        if not learns and (depth == 1 or features.is_cpu):
            return features if depth == 1 else self._slice_by_slice(features, depth, trust)
        pixels = features.movedim(1, -1)  # as they lie in memory
        both = torch.cat(differences(pixels, depth, self.distance, trust), -1)
        return (pixels + linear(both, self.weight.flatten(1))).movedim(-1, 1)

    def _slice_by_slice(self, features: Tensor, depth: int, trust: Tensor) -> Tensor:
        """The same sum without the differences' copies, which cost more than the products."""
        mixed = torch.empty_like(features)
        shape = len(features) // depth, depth, features.shape[1], -1
        x, y = features.reshape(shape), mixed.view(shape)
        maps = self.weight.flatten(1).unflatten(1, (2, -1)).movedim(1, 0) * trust
        own = torch.eye(shape[2]).to(maps) - maps.sum(1)
        weights = torch.cat([own, *maps.unbind(1)], -1).to(features)
        with torch.autocast("cpu", enabled=False):
            for number, weight in enumerate(weights):
                volume, z = divmod(number, depth)
                near = z, min(z + self.distance, depth - 1), max(z - self.distance, 0)
                torch.mm(weight, torch.cat([x[volume, at] for at in near]), out=y[volume, z])
        return mixed


@torch.no_grad()
def volume_facts(geometry: Geometry, f: Tensor, residual: Tensor) -> Tensor:
    """`VOLUME_FACTS` numbers a slice, from `(volumes, 1, *shape)` images and residuals."""
    f, residual = (each.reshape(len(f), -1, *each.shape[-2:]) for each in (f, residual))
    depth = f.shape[1]
    numbers = torch.arange(depth, device=f.device)
    down, across = (f.diff(dim=axis).abs().mean((2, 3)).nan_to_num() for axis in (2, 3))
    within = (down + across) / 2
    between = f.diff(dim=1).abs().mean((2, 3))
    unlike = [
        ((between + 1e-3) / (within[:, own] + 1e-3)).log() for own in (slice(-1), slice(1, None))
    ]
    none = f.new_zeros(len(f), 1)
    facts = [
        numbers < depth - 1,
        numbers > 0,
        torch.cat([unlike[0], none], 1),
        torch.cat([none, unlike[1]], 1),
        math.log(min(max(geometry.slice_in_pixels, 0.25), 4)) * (depth > 1),
        float(geometry.rays_cross_slices),
        4 * geometry.cone_angles(),
        *interpolate(_correlations(residual), depth, mode="linear").unbind(1),
    ]
    columns = [torch.as_tensor(fact).to(f).expand(len(f), depth) for fact in facts]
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
