"""Trains plug-and-play's denoiser: python train_denoiser.py VOLUMES STORE.h5 OUT.safetensors.

A third of its patches each are synthetic objects, windows of the volumes, and the store's slices.
"""

import math
import sys

import numpy as np
import safetensors.torch
import torch
from torch.nn.functional import avg_pool2d
from tqdm.auto import trange

from lpd.common.array_type import Array
from lpd.ct.data.mayo import PatientSlices
from lpd.ct.data.synthetic.canvas import Canvas
from lpd.ct.data.synthetic.objects import random_object
from lpd.data.volume_windows import VolumeWindows
from lpd.networks.conv_block import use_fused_kernel
from lpd.networks.denoiser import SIGMAS, Denoiser
from lpd.training.recipe import Recipe

STEPS, BATCH, SIDE, IMAGES = 6000, 8, 64, 1000


def binned(image: Array, factor: int) -> Array:
    return avg_pool2d(torch.from_numpy(image)[None], factor)[0].numpy()


def images(rng: np.random.Generator, volumes: str, store: str) -> list[Array]:
    windows, slices = VolumeWindows(volumes), PatientSlices(store, [], [])
    found = []
    for _ in range(IMAGES):
        synthetic = binned(random_object(Canvas(rng, (160, 160), 80)), 2)
        found.append(synthetic / max(np.percentile(np.abs(synthetic), 98), 0.1))
        window = windows.draw(rng, (1, SIDE, SIDE), 1.0)
        found.append(window.reshape(SIDE, SIDE))
        density = slices.density("train", int(rng.integers(slices.count("train"))))
        found.append(binned(density[64:-64, 64:-64], int(rng.choice([2, 3, 4, 4]))))
    return found


def patch(rng: np.random.Generator, image: Array) -> Array:
    top, left = (rng.integers(side - SIDE + 1) for side in image.shape)
    part = np.rot90(image[top : top + SIDE, left : left + SIDE], int(rng.integers(4)))
    return np.asarray(part * rng.uniform(0.5, 1.3), np.float32)


def main(volumes: str, store: str, out: str) -> None:
    torch.manual_seed(0)
    rng = np.random.default_rng(0)
    pool, denoiser, recipe = images(rng, volumes, store), Denoiser(), Recipe(lr=3e-3)
    optimizer, is_fused = recipe.make_optimizer(denoiser), use_fused_kernel(denoiser)
    for step in (bar := trange(STEPS, mininterval=30)):
        for group in optimizer.param_groups:
            group["lr"] = recipe.rate(step, STEPS) * group["relative_rate"]
        patches = [patch(rng, pool[number]) for number in rng.integers(len(pool), size=BATCH)]
        clean = torch.from_numpy(np.stack(patches))[:, None]
        sigma = torch.empty(BATCH, 1, 1, 1).uniform_(*map(math.log, SIGMAS)).exp()
        with torch.autocast("cpu", enabled=is_fused):
            result = denoiser(clean + sigma * torch.randn_like(clean), sigma)
        loss = (((result - clean) / sigma).square().mean((1, 2, 3)) + 0.01).log().mean()
        optimizer.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(denoiser.parameters(), 1.0)
        optimizer.step()
        bar.set_postfix(loss=loss.item(), refresh=False)
    safetensors.torch.save_file(denoiser.state_dict(), out)


if __name__ == "__main__":
    main(*sys.argv[1:])
