"""Whether reference images, projected in a geometry, give the sinograms that they came with."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from lpd.common.array_type import Array
from lpd.common.errors import LpdError
from lpd.ct.geometry import Geometry
from lpd.ct.ray_transform import RayTransform

# Named after what NumPy does to an image. A reversed detector or rotation is one of them too.
TURNS: dict[str, Callable[[Any], Any]] = {
    "none": lambda image: image,
    "flipud": np.flipud,
    "fliplr": np.fliplr,
    "rot180": lambda image: np.rot90(image, 2),
    "transpose": np.transpose,
    "rot90": np.rot90,
    "rot270": lambda image: np.rot90(image, 3),
    "antitranspose": lambda image: np.rot90(image, 2).T,
}
_INVERSE_TURNS = {"rot90": "rot270", "rot270": "rot90"}  # Each other turn undoes itself.
_HOW_TO_SKIP = "data.check=false skips this check."


class _Fit(NamedTuple):
    misfit: float  # as a share of the sinograms, after the gain
    gain: float  # the sinograms over the projected images


def require_fit(
    images: Tensor, sinograms: Tensor, geometry: Geometry, turn: str, scale: float
) -> None:
    """Raises, naming the keys that would fit. The pairs come with `turn` and `scale` applied."""
    if not (images.any() and sinograms.any()):
        raise LpdError(f"The pairs' images or sinograms are all zero. {_HOW_TO_SKIP}")
    undo = TURNS[_INVERSE_TURNS.get(turn, turn)]
    fits = _fit_of_each_turn([undo(image) for image in images.numpy()], sinograms, geometry)
    best = min(fits, key=lambda name: fits[name].misfit)
    if fits[best].misfit > 0.7 * fits[turn].misfit - 1e-3:  # not clearly better than the given one
        best = turn
    misfit, gain = fits[best]
    if misfit > 0.25:
        raise LpdError(
            f"The pairs do not fit the geometry: projected, the images are {misfit:.0%} off their "
            "sinograms, at any flip and scale. Check geometry.angles, its unit, the detector, and "
            f"that the sinograms are line integrals (after the logarithm) in the images' "
            f"order. {_HOW_TO_SKIP}"
        )
    faults = {}
    if best != turn:
        faults[f"data.turn={best}"] = "the images are flipped or turned against the sinograms"
    if abs(gain - 1) > 0.1:
        faults[f"data.scale={scale / gain:.4g}"] = (
            f"the sinograms are at {gain:.4g} times the scale of the images"
        )
    if faults:
        raise LpdError(
            f"The pairs do not fit the geometry: {' and '.join(faults.values())}. "
            f"Pass {' '.join(faults)}. {_HOW_TO_SKIP}"
        )


def _fit_of_each_turn(
    stored: list[Array], sinograms: Tensor, geometry: Geometry
) -> dict[str, _Fit]:
    ray, measured = RayTransform(geometry), _smoothed(sinograms)
    fits = {}
    for name, turned in TURNS.items():
        images = np.stack([turned(image) for image in stored])
        if images.shape[1:] == geometry.image_shape:
            projected = _smoothed(ray(torch.from_numpy(images)))
            gain = float((projected * measured).sum() / (projected.square().sum() + 1e-30))
            fits[name] = _Fit(float((gain * projected - measured).norm() / measured.norm()), gain)
    return fits


def _smoothed(sinograms: Tensor) -> Tensor:
    """Noise and the projector's own errors would hide the fit."""
    return avg_pool2d(sinograms.double(), (1, max(2, sinograms.shape[-1] // 40)), ceil_mode=True)
