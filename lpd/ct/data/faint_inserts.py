"""Faint features at the edge of what a scan can show, for a network to learn to keep."""

import math

import numpy as np
import torch
from scipy.ndimage import maximum_filter, minimum_filter
from torch import Tensor
from torch.nn.functional import interpolate

from lpd.common.array_type import Array
from lpd.common.draws import Rng, log_uniform
from lpd.core.batch import Batch
from lpd.core.noise import local_noise
from lpd.ct.geometry import Geometry
from lpd.ct.ray_transform import RayTransform

_DEVIATIONS = 3.5, 14  # by which an ideal observer sees an insert
_RADII = 0.7, 6  # in pixels
_PER_PIXEL = 3e-4, 2e-3  # inserts; a volume has a third as many
_CONTRASTS = 1e-3, 0.6  # as shares of the object's top value
_FLAT_SHARE = 0.5  # of the object


def with_faint_inserts(rng: Rng, batch: Batch) -> Batch:
    """Adds spots, cracks and discs to the flattest part of each object, and marks that part."""
    assert batch.op is not None
    geometry = batch.op.geometry
    ray = RayTransform(geometry, "native")
    seen = True if batch.region is None else batch.region.numpy()
    inserts, flat = [], []
    for truth, data in zip(batch.truth.numpy(), batch.measurement, strict=True):
        top = max(float(np.quantile(np.abs(truth), 0.995)), 0.05)
        flat.append(_flattest(truth, (np.abs(truth) > 0.05 * top) & seen))
        inserts.append(_inserts(rng, flat[-1], _information(ray, data), top, geometry))
    added = torch.from_numpy(np.stack(inserts))
    return batch._replace(
        truth=batch.truth + added,
        measurement=batch.measurement + ray(added),
        flat=torch.from_numpy(np.stack(flat)),
    )


def _flattest(truth: Array, matter: Array) -> Array:
    if not matter.any():
        return matter
    window = (3, 5, 5)[-truth.ndim :]
    spread = maximum_filter(truth, window) - minimum_filter(truth, window)
    flat: Array = matter & (spread <= np.quantile(spread[matter], _FLAT_SHARE) + 1e-4)
    return flat


def _information(ray: RayTransform, data: Tensor) -> Array:
    """Per pixel, the sum of the inverse variances of the rays through it."""
    variance = local_noise(data).square().flatten(0, -2)[None]
    variance = interpolate(variance, data.shape[-1], mode="linear").view_as(data)
    variance = variance + 0.3 * variance.mean() + 1e-12  # A median of few cells can be tiny.
    weights: Array = ray.adjoint(1 / variance).numpy()
    return weights


def _inserts(rng: Rng, flat: Array, information: Array, top: float, geometry: Geometry) -> Array:
    added = np.zeros(flat.shape, np.float32)
    places = np.argwhere(flat)
    density = log_uniform(rng, *_PER_PIXEL) / (3 if geometry.is_volume else 1)
    for place in rng.permutation(places)[: math.ceil(density * flat.size)]:
        box, cover = _shape(rng, place, flat.shape)
        shadow = sum(np.square(cover.sum(axis)).sum() for axis in (-2, -1)) / 2
        deviations = math.sqrt(max(information[tuple(place)], 0) * shadow) + 1e-12
        contrast = np.clip(log_uniform(rng, *_DEVIATIONS) / deviations / top, *_CONTRASTS)
        added[box] += rng.choice([-1, 1]) * contrast * top * cover
    return added


def _shape(rng: Rng, place: Array, shape: tuple[int, ...]) -> tuple[tuple[slice, ...], Array]:
    """A box about the place, and how much of each of its pixels a random ellipsoid covers."""
    radii = np.full(len(shape), log_uniform(rng, *_RADII))
    if rng.random() < 0.35:  # a crack, or a disc
        radii *= 1.5
        radii[0] = rng.uniform(0.5, 0.8)
    turn = np.eye(len(shape))
    if len(shape) == 2 or rng.random() < 0.4:
        turn = np.linalg.qr(rng.standard_normal(turn.shape))[0]
    reach = math.ceil(radii.max()) + 1
    box = tuple(
        slice(max(at - reach, 0), min(at + reach + 1, n))
        for at, n in zip(place, shape, strict=True)
    )
    centre = place + rng.uniform(-0.5, 0.5, len(shape)) * (rng.random() < 0.7)
    scaled = (np.moveaxis(np.mgrid[box], 0, -1) - centre) @ turn / radii
    distance = np.linalg.norm(scaled, axis=-1) + 1e-9
    slope = np.linalg.norm(scaled / radii, axis=-1) / distance + 1e-9
    return box, np.clip(0.5 - (distance - 1) / slope, 0, 1)
