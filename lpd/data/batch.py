"""What a model trains on."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from lpd.common.errors import LpdError
from lpd.methods.general.pyramid import halved
from lpd.physics.forward_models import ForwardModel


class Batch(NamedTuple):
    """Images and their measurements, with what some DataModules add to them."""

    truth: Tensor
    measurement: Tensor
    op: ForwardModel | None = None  # in place of the model's own
    region: Tensor | None = None  # the pixels that count
    probe: ForwardModel | None = None  # `truth` is not the image, but this measurement of it
    flat: Tensor | None = None  # pixels far from edges, which the loss also scores alone

    def comparable(self, image: Tensor, keeps_slices: bool = False) -> tuple[Tensor, Tensor]:
        """A reconstruction and the truth, in the form in which they are scored.

        A volume becomes one tall image, unless it `keeps_slices`.
        """
        if self.probe is not None:
            return self.probe(image[:, None])[:, 0].flatten(1, -2), self.truth.flatten(1, -2)
        truth, region = self.truth, self.region
        if image.ndim < truth.ndim:  # a stack's slices, from a method that takes one at a time
            image = image.unflatten(0, truth.shape[:2])
        if image.shape != truth.shape:  # an iterate on a coarser grid
            truth = _coarsened(truth, image.shape[1:])
            region = None if region is None else _coarsened(region[None].float(), image.shape[1:])
        image = image if region is None else torch.where(region > 0.5, image, truth)
        return (image, truth) if keeps_slices else (image.flatten(1, -2), truth.flatten(1, -2))


class ImagesAndSinograms(NamedTuple):
    """A batch that unpacks as two, and otherwise reads as a `Batch`."""

    truth: Tensor
    measurement: Tensor

    def __getattr__(self, name: str) -> Any:
        if name not in ("op", "region", "probe", "comparable"):
            raise AttributeError(name)
        return getattr(Batch(self.truth, self.measurement), name)


def to_batch(given: Any, op: ForwardModel) -> Batch:
    """Takes any DataModule's batch: (images, sinograms), or a dict of `image` and `sinogram`."""
    if isinstance(given, Batch):
        return given
    if isinstance(given, Mapping) and {"image", "sinogram"} <= given.keys():
        given = given["image"], given["sinogram"]
    shapes = op.geometry.image_shape, op.data_shape
    if isinstance(given, tuple | list) and len(given) == 2 and all(map(torch.is_tensor, given)):
        pair = [_without_channel(tensor, len(shapes[0])).float() for tensor in given]
        for truth, measurement in (pair, pair[::-1]):
            if (truth.shape[1:], measurement.shape[1:]) == shapes:
                return Batch(truth, measurement)
        given = f"shapes {tuple(pair[0].shape)} and {tuple(pair[1].shape)}"
    raise LpdError(
        f"A batch must be (images, sinograms) of shapes (n, *{shapes[0]}) and (n, *{shapes[1]}), "
        f"as geometry.* says, not {given if isinstance(given, str) else type(given).__name__}."
    )


def _without_channel(batch: Tensor, image_axes: int) -> Tensor:
    has_one_channel = batch.ndim == image_axes + 2 and batch.shape[1] == 1
    return batch[:, 0] if has_one_channel else batch


def _coarsened(images: Tensor, shape: torch.Size) -> Tensor:
    while max(images.shape[-2:]) > max(shape[-2:]):
        images = halved(images)
    return images if images.shape[1:] == shape else interpolate(images[None], shape, mode="area")[0]
