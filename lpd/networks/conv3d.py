"""A 3D convolution that is quick on one small volume too."""

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, pad

# Up to this many channels times slices times rows, torch's CPU code takes ten times too long.
_SMALL = 20480


class Conv3d(nn.Conv3d):
    def forward(self, x: Tensor) -> Tensor:
        is_slow = x.is_cpu and len(x) == 1 and x[..., 0].numel() <= _SMALL
        if not is_slow or self.kernel_size != (3, 3, 3):
            return super().forward(x)
        # The slices become a batch, each with its two neighbours as further channels.
        slices = pad(x[0].movedim(0, -1), (0, 0, 0, 0, 0, 0, 1, 1))
        triples = torch.cat([slices[:-2], slices[1:-1], slices[2:]], -1).movedim(-1, 1)
        weight = self.weight.transpose(1, 2).flatten(1, 2)
        return conv2d(triples, weight, self.bias, padding=1).movedim(1, 0)[None]
