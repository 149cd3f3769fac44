"""What a model trains on."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, pad

from lpd.common.errors import LpdError
from lpd.core.forward_model import ForwardModel


class Batch(NamedTuple):
    """Images and their measurements, with what some DataModules add to them."""

    truth: Tensor
    measurement: Tensor
    op: ForwardModel | None = None  # in place of the model's own
    region: Tensor | None = None  # the pixels that count
    probe: ForwardModel | None = None  # `truth` is not the image, but this measurement of it
    flat: Tensor | None = None  # pixels far from edges, which the loss also scores alone
    is_cropped: bool = False  # `truth` is only the middle of the image.
    extras: Mapping[str, Any] | None = None  # further keys, for losses and metrics that name them

    def comparable(
        self, image: Tensor, keeps_slices: bool = False, keeps_phase: bool = False
    ) -> tuple[Tensor, Tensor]:
        """A reconstruction and the truth, in the form in which they are scored.

        Slices and channels become one tall image, unless it `keeps_slices`. Complex images become
        their magnitudes, or if it `keeps_phase`, their real parts above their imaginary ones.
        """
        if self.probe is not None:
            return self.probe(image[:, None])[:, 0].flatten(1, -2), self.truth.flatten(1, -2)
        truth, region = self.truth, self.region
        image = middle(image, truth.shape[-2:]) if self.is_cropped else image
        if truth.ndim == 2:  # signals
            image, truth = image.view_as(truth)[:, None], truth[:, None]
        if image.is_complex() and truth.is_complex() and keeps_phase:
            image, truth = (torch.cat([each.real, each.imag], -2) for each in (image, truth))
        image, truth = (each.abs() if each.is_complex() else each for each in (image, truth))
        if image.ndim < truth.ndim:  # a stack's slices, from a method that takes one at a time
            image = image.unflatten(0, truth.shape[:2])
        if image.shape != truth.shape:  # an iterate on a coarser grid
            truth = _coarsened(truth, image.shape[1:])
            region = None if region is None else _coarsened(region[None].float(), image.shape[1:])
        image = image if region is None else torch.where(region > 0.5, image, truth)
        last = -3 if keeps_slices and truth.ndim > 3 else -2
        return image.flatten(1, last), truth.flatten(1, last)


def to_batch(given: Any, op: ForwardModel) -> Batch:
    """Takes any DataModule's batch: (images, measurements), or a dictionary."""
    if isinstance(given, Batch):
        return given
    rest: dict[str, Any] = {}
    if isinstance(given, Mapping):
        rest = dict(given)
        key = "measurement" if "measurement" in rest else "sinogram"
        if not {"image", key} <= rest.keys():
            raise LpdError(f"A batch needs the keys image and measurement, not {list(rest)}.")
        given = rest.pop("image"), rest.pop(key)
    tensors = {name: rest.pop(name) for name in op.per_sample if name in rest}
    op = op.given(**tensors) if tensors else op
    shapes = op.domain.sample_shape, op.range.sample_shape
    if isinstance(given, tuple | list) and len(given) == 2 and all(map(torch.is_tensor, given)):
        truth, measurement = map(_as_samples, given, shapes)
        if (truth.shape[1:], measurement.shape[1:]) == shapes:
            return Batch(truth, measurement, op if tensors else None, extras=rest)
        given = f"shapes {tuple(given[0].shape)} and {tuple(given[1].shape)}"
    raise LpdError(
        f"A batch must be (images, measurements) of shapes (n, *{shapes[0]}) and "
        f"(n, *{shapes[1]}), as the geometry or the operator says, not "
        f"{given if isinstance(given, str) else type(given).__name__}."
    )


def middle(images: Tensor, shape: tuple[int, ...]) -> Tensor:
    top, left = (
        max(have - want, 0) // 2 for have, want in zip(images.shape[-2:], shape, strict=True)
    )
    return images[..., top : top + shape[0], left : left + shape[1]]


def scored_shape(op: ForwardModel) -> tuple[int, ...]:
    """Of one sample in `Batch.comparable`. It has three axes if slices or channels are kept."""
    *slices, rows, columns = (1, *op.domain.sample_shape)
    if op.geometry is not None and op.geometry.is_stack:
        return math.prod(slices) * rows, columns
    return (math.prod(slices), rows, columns) if len(slices) > 1 else (rows, columns)


def _as_samples(batch: Tensor, shape: tuple[int, ...]) -> Tensor:
    has_one_channel = batch.ndim == len(shape) + 2 and batch.shape[1] == 1
    batch = batch[:, 0] if has_one_channel else batch
    return batch.to(torch.cfloat) if batch.is_complex() else batch.float()


def _coarsened(images: Tensor, shape: torch.Size) -> Tensor:
    while max(images.shape[-2:]) > max(shape[-2:]):
        images = halved(images)
    return images if images.shape[1:] == shape else interpolate(images[None], shape, mode="area")[0]


def halved(images: Tensor) -> Tensor:
    """Means on the next coarser grid, of `(batch, rows, columns)`."""
    rows, columns = (side % 2 for side in images.shape[-2:])
    padded = pad(images, (columns, columns, rows, rows))
    return avg_pool2d(avg_pool2d(padded, (1 + rows, 1 + columns), 1), 2)
