"""What makes a scan hard: odd sets of angles, few counts, and objects of both signs."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, avg_pool3d

from lpd.common.array_type import Array
from lpd.common.draws import Rng, log_uniform


def hard_angles(rng: Rng, side: int, whole_arc: float) -> Array:
    """Difficult angles in radians, for an image `side` wide. `whole_arc` measures all lines."""
    kind = rng.choice(["clustered", "random", "tilts", "limited"], p=[0.25, 0.1, 0.35, 0.3])
    sparse_views = max(8, round(side * log_uniform(rng, 0.12, 0.8)))
    if kind == "clustered":
        parts = [np.arange(sparse_views) * whole_arc / sparse_views]
        for _ in range(rng.integers(1, 3)):
            width = math.radians(log_uniform(rng, 2, 40))
            views = round(side * log_uniform(rng, 0.2, 1.5))
            parts.append(rng.uniform(0, whole_arc - width) + np.linspace(0, width, views))
        return np.sort(np.concatenate(parts))
    if kind == "random":
        return np.sort(rng.uniform(0, whole_arc, sparse_views))
    if kind == "tilts":  # an electron microscope's, with its missing wedge
        steepest = math.radians(rng.uniform(45, 75))
        return np.linspace(-steepest, steepest, sparse_views)
    arc = math.radians(rng.uniform(25, 100))
    views = max(8, round(side * arc / np.pi * rng.uniform(0.5, 2.5)))
    return rng.uniform(0, 2 * np.pi) + np.linspace(0, arc, views)


def few_counts(rng: Rng, clean: Array) -> Array:
    """Line integrals as a handful of photons give them, by emission or by transmission."""
    peak = np.abs(clean).max() + 1e-12
    if clean.min() >= -1e-3 * peak and rng.random() < 0.5:
        per_unit = log_uniform(rng, 1.5, 60) / peak
        emitted: Array = rng.poisson(np.maximum(clean, 0) * per_unit) / per_unit
        return emitted
    photons = log_uniform(rng, 30, 1000)
    mu = rng.uniform(0.7, 3) / peak
    counts = np.maximum(rng.poisson(photons * np.exp(-mu * clean)), 1)
    transmitted: Array = -np.log(counts / photons) / mu
    return transmitted


def with_both_signs(rng: Rng, truth: Tensor, fine: Tensor) -> tuple[Tensor, Tensor]:
    """An image or a volume, and the same on a finer grid, as phase or difference data have them."""
    refine = fine.shape[-1] // truth.shape[-1]
    kind = rng.choice(["grains", "grains alone", "difference", "negative"], p=[0.4, 0.2, 0.3, 0.1])
    if kind == "negative":
        return -truth, -fine
    if kind == "difference":  # of the object and its mirror image
        weight = rng.uniform(0.5, 1.2)
        return truth - weight * truth.flip(-1), fine - weight * fine.flip(-1)
    grains = _grains(rng, fine.shape, refine) * max(float(truth.abs().max()), 0.05)
    pool = avg_pool3d if fine.ndim == 3 else avg_pool2d
    kept = 1.0 if kind == "grains" else float(rng.choice([0, rng.uniform(0, 0.1)]))
    return kept * truth + pool(grains[None], refine)[0], kept * fine + grains


def _grains(rng: Rng, shape: torch.Size, refine: int) -> Tensor:
    """A few small balls, most of them negative."""
    axes = [torch.arange(side) - (side - 1) / 2 for side in shape]
    positions = torch.stack(torch.meshgrid(*axes, indexing="ij"), -1)
    reach = np.array(shape) * ([0.5, 0.27, 0.27][-len(shape) :])
    grains = torch.zeros(shape)
    for _ in range(round(log_uniform(rng, 2, 16))):
        centre = torch.from_numpy(rng.uniform(-reach, reach)).float()
        radius = refine * log_uniform(rng, 1, 5)
        cover = (radius + 0.5 - (positions - centre).norm(dim=-1)).clamp(0, 1)
        grains += cover * float(rng.choice([-1, 1], p=[0.7, 0.3]) * rng.uniform(0.4, 2))
    return grains
