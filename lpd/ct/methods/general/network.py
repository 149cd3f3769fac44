"""A small U-Net of ConvBlocks, whose features are scaled and shifted by a few numbers."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple, cast

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, interpolate

from lpd.ct.methods.general.neighbours import SliceMixer
from lpd.networks.conv_block import ConvBlock

MIXERS = 4


class ConditionedUNet(nn.Module):
    """With a `reach`, each block is followed by a look at the slices up to that far away."""

    def __init__(self, inputs: int, outputs: int, width: int, conditions: int, reach: int) -> None:
        super().__init__()
        wider = width * 3 // 2
        self.enter = ConvBlock(inputs, width, width)
        self.down = ConvBlock(width, wider, wider)
        self.middle = ConvBlock(wider, wider, 2 * width)
        self.up = ConvBlock(wider, width, wider)
        self.leave = ConvBlock(width, outputs, width, last_gain=0.1)
        self.sizes = [inputs, width, wider, wider, width]
        self.modulation = nn.Linear(conditions, 2 * sum(self.sizes))
        nn.init.zeros_(self.modulation.weight)
        nn.init.zeros_(self.modulation.bias)
        mixers = zip(self.sizes[1:], (1, min(2, reach), reach, 1), strict=True)
        self.mixers = nn.ModuleList(SliceMixer(*mixer) for mixer in mixers if reach)

    def forward(self, x: Tensor, conditions: Tensor, depth: int, trust: list[Tensor]) -> Tensor:
        """`x` holds volumes of `depth` slices. `trust` weighs the neighbours, for each mixer."""
        modulate = self._modulation(conditions, is_mixed=bool(trust))
        dtype = x.dtype

        def mixed(number: int, features: Tensor) -> Tensor:
            return self.mixers[number](features, depth, trust[number]) if trust else features

        fine = mixed(0, self.enter(modulate(0, x)))
        half = mixed(1, self.down(modulate(1, _halved(fine))))
        half = half + _like(mixed(2, self.middle(modulate(2, _halved(half)))), half)
        fine = mixed(3, fine + _like(self.up(modulate(3, half)), fine))
        result: Tensor = self.leave(modulate(4, fine))
        return result.to(dtype).contiguous()

    @torch.no_grad()
    def by_slices(
        self, inputs: Iterable[list[Tensor]], conditions: Tensor, trust: list[Tensor]
    ) -> Iterator[Tensor]:
        """The same for one volume, whose slices come and go one by one, each in parts.

        A slice's features then stay in the CPU's cache from one operation to the next.
        """
        modulate = self._modulation(conditions, is_mixed=True)

        def mixed(number: int, slices: Iterable[Tensor]) -> Iterator[tuple[int, Tensor]]:
            mixer = cast(SliceMixer, self.mixers[number])
            return enumerate(mixer.one_by_one(slices, trust[number]))

        fine: dict[int, Tensor] = {}
        half: dict[int, Tensor] = {}

        def kept(store: dict[int, Tensor], z: int, features: Tensor) -> Tensor:
            store[z] = features
            return _halved(features)

        entered = (
            self.enter(modulate(0, torch.cat(parts, 1), z)) for z, parts in enumerate(inputs)
        )
        down = (self.down(modulate(1, kept(fine, z, x), z)) for z, x in mixed(0, entered))
        middle = (self.middle(modulate(2, kept(half, z, x), z)) for z, x in mixed(1, down))
        up = (self.up(modulate(3, _joined(half.pop(z), x), z)) for z, x in mixed(2, middle))
        joined = (_joined(fine.pop(z), x) for z, x in enumerate(up))
        for z, x in mixed(3, joined):
            yield self.leave(modulate(4, x, z))

    def _modulation(self, conditions: Tensor, is_mixed: bool) -> "_Modulation":
        with torch.autocast(conditions.device.type, enabled=False):
            # Damped, so that one step of the optimiser does not shake whole channels.
            gains, shifts = self.modulation(conditions / 8)[..., None, None].chunk(2, 1)
        gains = 1 + gains
        if is_mixed and torch.is_autocast_enabled("cpu") and not torch.is_grad_enabled():
            # Each convolution rounds its input anyway, and this halves the traffic between them.
            gains, shifts = gains.bfloat16(), shifts.bfloat16()
        return _Modulation(gains.split(self.sizes, 1), shifts.split(self.sizes, 1))


class _Modulation(NamedTuple):
    """For each block, a gain and a shift for each slice and channel."""

    gains: tuple[Tensor, ...]
    shifts: tuple[Tensor, ...]

    def __call__(self, block: int, features: Tensor, z: int | None = None) -> Tensor:
        """Scales and shifts the features of all slices, or of slice `z`."""
        slices = slice(None) if z is None else slice(z, z + 1)
        gains, shifts = self.gains[block][slices], self.shifts[block][slices]
        if gains.dtype == torch.bfloat16:
            return (features.bfloat16() * gains).add_(shifts)
        if not torch.is_autocast_enabled("cpu"):  # as the float32 convolutions want it
            features = features.contiguous(memory_format=torch.channels_last)
        return torch.addcmul(shifts, features, gains)


def _halved(x: Tensor) -> Tensor:
    if x.dtype != torch.bfloat16 or x.shape[-2] % 2 or x.shape[-1] % 2:
        return avg_pool2d(x, 2, ceil_mode=True)
    rows = x[..., ::2, :] + x[..., 1::2, :]  # Three times as fast in this precision.
    return (rows[..., ::2] + rows[..., 1::2]).div_(4)


def _like(coarse: Tensor, fine: Tensor) -> Tensor:
    doubled: Tensor = interpolate(coarse, scale_factor=2)
    return doubled[..., : fine.shape[-2], : fine.shape[-1]]


def _joined(fine: Tensor, coarse: Tensor) -> Tensor:
    """`fine + _like(coarse, fine)`, in place."""
    rows, columns = fine.shape[-2:]
    wide = interpolate(coarse, scale_factor=(1, 2))[..., :columns]
    fine[..., ::2, :] += wide
    fine[..., 1::2, :] += wide[..., : rows // 2, :]
    return fine
