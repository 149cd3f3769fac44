"""A small denoiser of white Gaussian noise, after FFDNet (Zhang, Zuo and Zhang 2018)."""

import functools
from pathlib import Path

import safetensors.torch
import torch
from torch import Tensor, nn
from torch.nn.functional import pad, pixel_shuffle, pixel_unshuffle

from lpd.networks.conv_block import ConvBlock, channels_last

# scripts/train_denoiser.py made it.
WEIGHTS = Path(__file__).parents[1] / "pretrained/denoisers/gaussian-1.safetensors"
SIGMAS = 0.003, 0.3  # that it was trained on, for images whose values are near one
_WIDTH, _BLOCKS = 32, 3


class Denoiser(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.enter = ConvBlock(9, _WIDTH, _WIDTH)
        self.blocks = nn.ModuleList(
            ConvBlock(_WIDTH, _WIDTH, _WIDTH, last_gain=0.1) for _ in range(_BLOCKS - 1)
        )
        self.leave = ConvBlock(_WIDTH, 4, _WIDTH, last_gain=0.1)

    def forward(self, noisy: Tensor, sigma: Tensor) -> Tensor:
        """Images `(batch, 1, rows, columns)`, and their noise `(batch, 1, 1, 1)`."""
        rows, columns = noisy.shape[2:]
        even = pad(noisy, (0, columns % 2, 0, rows % 2), mode="replicate")
        blocks = pixel_unshuffle(even, 2)
        # Detail in units of the noise looks alike at every level. Edges are compressed.
        local_mean = nn.functional.avg_pool2d(
            blocks.mean(1, True), 3, 1, 1, count_include_pad=False
        )
        detail = (blocks - local_mean) / sigma
        level = (sigma.log() / 2 + 1.8).expand_as(local_mean)
        inputs = torch.cat([blocks, detail * (1 + detail.abs()).rsqrt(), level], 1)
        features = self.enter(channels_last(inputs))  # The blocks then keep that layout.
        for block in self.blocks:
            features = features + block(features)
        noise = pixel_shuffle(self.leave(features), 2)[..., :rows, :columns]
        return noisy - sigma * noise


@functools.cache
def shipped_denoiser(device: torch.device) -> Denoiser:
    with torch.random.fork_rng(devices=[]), torch.inference_mode(False):
        denoiser = Denoiser()
        denoiser.load_state_dict(safetensors.torch.load_file(WEIGHTS))
        return denoiser.to(device).eval().requires_grad_(False)
