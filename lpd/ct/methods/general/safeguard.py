"""What keeps the general network to the data on scans unlike those that it was trained on.

None of it acts on an ordinary scan. Images are in units of the object's typical top value.
"""

import math
import warnings

import torch
from torch import Tensor
from torch.linalg import vector_norm
from torch.nn.functional import avg_pool2d

from lpd.common.errors import Diverged, Doubtful
from lpd.ct.methods.general.conditions import Task
from lpd.ct.methods.general.pyramid import own_axes

_ZINGER = 10  # in mean sizes of the residual: eight sigmas of Gaussian noise
# A residual is harmless up to this many times the noise, plus this share of the data.
_HARMLESS_NOISE, _HARMLESS_SHARE = 2.0, 0.03
_MAX_GROWTH = 1.5  # of any other, over the least so far on its grid
_DIVERGED = 30  # the residual over the data. Stripes with no object have left one of 8.
# The data ask for a value below zero if they pull this far below it, and this many sigmas.
_NEGATIVE, _NEGATIVE_SIGMAS = 0.08, 7
_PLAIN_STEPS = 3


def without_zingers(residual: Tensor) -> Tensor:
    """A ray that is far brighter than the image explains counts as a little brighter."""
    return residual.maximum(-_ZINGER * residual.detach().abs().mean((-2, -1), keepdim=True))


def prevailing_sign(g: Tensor) -> Tensor:
    """Per sample, -1 if the data are mostly negative. The network knows positive objects best."""
    axes = own_axes(g)
    is_negative = g.sum(axes, keepdim=True) < -0.5 * vector_norm(g, 1, axes, keepdim=True)
    return torch.where(is_negative, -1, 1).to(g)


class Safeguard:
    """Follows one reconstruction. It is off in training, where the network must learn unaided."""

    def __init__(self, ray_noise: Tensor, is_on: bool) -> None:
        self.is_on = is_on
        self.ray_noise = ray_noise
        self._lift: Tensor | None = None

    def begin(self, task: Task, residual: Tensor) -> None:
        """Takes stock of the residual before the first step on a grid."""
        if not self.is_on:
            return
        self.task, level = task, task.level
        # A stack's slices have data of their own.
        self.axes = own_axes(residual) if level.geometry.rays_cross_slices else (-2, -1)
        noise = self.ray_noise.square().mean(self.axes, keepdim=True).sqrt()
        # Merged cells have less noise, unless they share it.
        self.harmless = _HARMLESS_NOISE * noise / level.geometry.pixel_size
        self.harmless += _HARMLESS_SHARE * self._rms(task.g)
        self.least = self._rms(residual)
        self.allowed: list[Tensor] = []

    def shortened(
        self, f: Tensor, residual: Tensor, proposal: Tensor, left: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The image and residual after a step from `f` to `proposal`, whose residual is `left`.

        A step that raises the misfit too far is cut to the length at which the misfit is least.
        """
        if not self.is_on:
            return proposal, left
        misfit = self._rms(left)
        is_allowed = misfit <= torch.maximum(_MAX_GROWTH * self.least, self.harmless)
        self.allowed.append(is_allowed)
        if not is_allowed.all():
            change = (left - residual).nan_to_num(0, 0, 0)
            slope = -(residual * change).sum(self.axes, keepdim=True)
            best = slope / change.square().sum(self.axes, keepdim=True)
            length = torch.where(is_allowed, 1, best.nan_to_num().clamp(0, 1)).detach()
            proposal = f + length * (proposal - f).nan_to_num(0, 0, 0)
            left = residual + length * change
            misfit = self._rms(left)
        self.least = torch.minimum(self.least, misfit)
        return proposal, left

    @torch.no_grad()
    def lift(self, progress: float, f: Tensor, u: Tensor) -> Tensor | None:
        """What to add to the image that the network sees, so that none of it is below zero.

        The network has learned that objects are positive, and pushes negative values back. That
        shows late on a grid, as an update `u` that still pulls a patch below zero.
        """
        if not self.is_on or progress < 0.5:
            return self._lift
        pull = self._patch_means(u)
        wanted = self._patch_means(f + u)
        axes = own_axes(f)
        sigma = 1.25 * pull.abs().mean(axes, keepdim=True)
        threshold = (_NEGATIVE_SIGMAS * sigma).clamp(min=_NEGATIVE)
        depth = torch.where(pull < -threshold, -wanted, 0).amax(axes, keepdim=True)
        needed = torch.where(depth > threshold, 1.5 * depth, 0)
        if needed.any():
            self._lift = needed if self._lift is None else torch.maximum(self._lift, needed)
        return self._lift

    @torch.no_grad()
    def judge(self, residual: Tensor) -> None:
        """Warns of a result that is not the network's, or that fits the data too badly."""
        if not self.is_on:
            return
        g = self.task.g
        has_data = self._rms(g) > 0  # On a blank slice, any step at all raises the misfit.
        if not has_data.any():
            return
        allowed = torch.stack(self.allowed)[:, has_data]
        misfit, size = (vector_norm(each, dim=own_axes(g)) for each in (residual, g))
        is_wild = len(allowed) > 2 and not allowed.any()
        was_held_back = (allowed.float().mean(0) < 0.5).any()
        if is_wild or not (misfit <= _DIVERGED * size)[size > 0].all():
            warnings.warn(
                "The network diverged: its steps lead away from the data. Use TV or FBP.",
                Diverged,
                stacklevel=2,
            )
        elif was_held_back or self._leaves_structure(residual, has_data):
            warnings.warn(
                "The network's result leaves much of the data unexplained, so it may be worse "
                "than FBP's. Compare it with TV's and FBP's.",
                Doubtful,
                stacklevel=2,
            )

    def _leaves_structure(self, residual: Tensor, has_data: Tensor) -> bool:
        """Whether a few plain steps halve a large residual. They cannot if the scan is flawed."""
        level = self.task.level
        before = self._rms(residual)
        is_large = has_data & (before > self.harmless)
        if not is_large.any():
            return False
        for _ in range(_PLAIN_STEPS):
            residual = residual - level.project(level.update(residual))
        return bool((is_large & (self._rms(residual) < before / 2)).any())

    def _rms(self, values: Tensor) -> Tensor:
        count = math.prod(values.shape[axis] for axis in self.axes)
        norm: Tensor = vector_norm(values.detach(), dim=self.axes, keepdim=True)
        return norm / math.sqrt(count)

    def _patch_means(self, images: Tensor) -> Tensor:
        """Means over 2x2 pixels, or 2x2x2 in a cone, which thin out the ringing at an edge."""
        means = avg_pool2d(images.flatten(0, -3), 2, ceil_mode=True).unflatten(0, images.shape[:-2])
        if self.task.level.geometry.rays_cross_slices and means.shape[-3] > 1:
            return (means[..., 1:, :, :] + means[..., :-1, :, :]) / 2
        return means
