"""MRI: a training step beside plain PyTorch, and measured k-space by three methods.

python mri.py, or python mri.py KSPACE.npz MODEL PICTURE.png
"""

import sys
from collections.abc import Callable

import numpy as np
import torch
from common import seconds
from matplotlib.figure import Figure
from network import Plain
from torch import Tensor, nn

import lpd
from lpd.common.devices import keep_freed_memory
from lpd.networks.conv_block import use_fused_kernel


def centred(transform: Callable[..., Tensor], x: Tensor) -> Tensor:
    y: Tensor = torch.fft.fftshift(transform(torch.fft.ifftshift(x, (2, 3)), norm="ortho"), (2, 3))
    return y


def as_real(x: Tensor) -> Tensor:
    return torch.stack([x.real, x.imag], 2).flatten(0, 1)


class PlainMri(nn.Module):
    """The same network as lpd's default for MRI, as one would first write it."""

    def __init__(self) -> None:
        super().__init__()
        self.dual, self.primal = (
            nn.ModuleList(Plain.block(n, 10) for _ in range(10)) for n in (14, 12)
        )

    def forward(self, measurement: Tensor, mask: Tensor, maps: Tensor) -> Tensor:
        def there(f: Tensor) -> Tensor:
            return as_real(mask * centred(torch.fft.fft2, maps * torch.complex(*f.split(1, 1))))

        def back(h: Tensor) -> Tensor:
            coils = centred(torch.fft.ifft2, mask * torch.complex(*h.unbind(1)).view_as(maps))
            return as_real((maps.conj() * coils).sum(1, keepdim=True))

        g = as_real(measurement)
        f, h = back(g).repeat(1, 5, 1, 1), 0 * g.repeat(1, 5, 1, 1)
        for dual, primal in zip(self.dual, self.primal, strict=True):
            residual = g - there(f[:, :2])
            h = h + dual(torch.cat([h, residual, g], 1))
            update = back(h[:, :2] + residual)
            f = torch.cat([f[:, :2] + update, f[:, 2:]], 1)
            f = f + primal(torch.cat([f, update], 1))
        return torch.complex(f[:, 0], f[:, 1])


def step_seconds(network: nn.Module, batch: dict[str, Tensor], is_mixed: bool = False) -> float:
    inputs, adam = dict(batch), torch.optim.Adam(network.parameters())
    truth = inputs.pop("image")

    def step() -> None:
        adam.zero_grad()
        with torch.autocast("cpu", enabled=is_mixed):
            images = network(**inputs)
        torch.view_as_real(images - truth).square().mean().backward()
        adam.step()

    return seconds(step, budget=3)


def time_steps() -> None:
    for side, coils in [(96, 8), (320, 15)]:
        op = lpd.MRI((side, side), coils)
        batch = lpd.MRIData(op).training_batch(0, 1, 0)
        plain, ours = step_seconds(PlainMri(), batch), lpd.new_model("primal_dual", op)
        keep_freed_memory()  # as a run does
        times = {"float32": step_seconds(ours, batch)}
        if use_fused_kernel(ours):
            times["bfloat16"] = step_seconds(ours, batch, is_mixed=True)
        listed = ", ".join(f"{name} {t:.3f} s ({plain / t:.1f}x)" for name, t in times.items())
        print(f"{side}^2 with {coils} coils: plain {plain:.3f} s; lpd in {listed}", flush=True)


def draw(file: str, model: str, picture: str) -> None:
    kspace = torch.from_numpy(np.load(file)["kspace"])
    op = lpd.MRI(kspace.shape[1:], len(kspace))
    given = {"mask": (kspace != 0).any(0), "maps": lpd.coil_maps(kspace)}
    adjoint = lpd.new_model("fbp", op)
    kspace /= adjoint(kspace, **given).abs().quantile(0.99)
    methods = {
        "The adjoint": adjoint,
        "TV": lpd.new_model("tv", op, weight=0.01),
        "Learned Primal-Dual": lpd.load(model),
    }
    figure = Figure((9, 4.1), layout="constrained")
    for axes, (title, method) in zip(figure.subplots(1, 3), methods.items(), strict=True):
        axes.imshow(method(kspace, op, **given).abs(), "gray", vmin=0, vmax=1.3, origin="lower")
        axes.set_title(title)
        axes.axis("off")
    figure.savefig(picture, dpi=100)


if __name__ == "__main__":
    draw(*sys.argv[1:]) if sys.argv[1:] else time_steps()
