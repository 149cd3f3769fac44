"""A filter P along the detector for which A* P A is near one on all that a scan measures.

A view of an image N pixels wide fills a strip of Fourier space 1 / N wide. Dividing by the number
of strips that overlap gives the ramp where views are dense, and a constant where they are not.
Lengths are in pixels.
"""

import math

import numpy as np
import torch
from torch import Tensor

from lpd.common.array_type import Array
from lpd.core.filtering import mirror_filtered
from lpd.ct.fbp.weights import displaced_weights
from lpd.ct.geometry import Geometry, crosses_slices

DENSE = 0.3  # Views are dense if they cover more than this share of Fourier space.
_KNOTS = 24


class Preconditioner:
    def __init__(self, geometry: Geometry) -> None:
        cells, cell = geometry.detector_count, geometry.cell_in_pixels
        self.limit = cell / max(geometry.image_shape[-2:])
        # In cycles per cell. The image holds nothing above its own Nyquist frequency.
        top = min(cell, 1) / 2
        knots = np.r_[0, np.geomspace(min(self.limit / 4, top / 2), top, _KNOTS)]
        reach = self.limit / np.maximum(knots, self.limit / np.pi)
        visible, flatness = 1.0, 1.0
        if crosses_slices(geometry):
            # Only the views that see one voxel overlap. Tilted, their strips lie closer together.
            visible = geometry.orbit.visible_share
            flatness = math.cos(geometry.orbit.elevation)
        overlap = _overlap(geometry, np.minimum(reach / flatness, np.pi))
        at_knots = self.limit / (overlap if visible == 1 else np.maximum(visible * overlap, 1))
        frequencies = np.arange(cells + 1) / (2 * cells)
        blend = np.stack([np.interp(frequencies, knots, row) for row in np.eye(len(knots))])
        self.response = torch.from_numpy(at_knots @ blend).float()
        self.taper = torch.from_numpy(np.sqrt(displaced_weights(geometry))).float()
        # The noise of A* P g for white noise of one in g, and the share of Fourier space measured.
        self.noise_gain = float((visible * self.response.square().mean(1).sum()).sqrt()) / cell
        self.coverage = visible * float(at_knots[:, -1].sum()) / (top * math.pi)

    def __call__(self, sinogram: Tensor) -> Tensor:
        taper = self.taper.to(sinogram)
        return mirror_filtered(sinogram * taper, self.response) * taper


def _overlap(geometry: Geometry, reach: Array) -> Array:
    """Per view and reach: the views within that angle, the nearer the more."""
    angles = geometry.angles % (2 * np.pi)
    turns = np.sort(np.concatenate([angles + turn * 2 * np.pi for turn in range(-2, 4)]))
    # The count of views, integrated twice: its second difference sums a triangle of weights.
    integral = np.r_[0, np.cumsum(np.arange(1, len(turns)) * np.diff(turns))]

    def near(centres: Array, width: Array) -> Array:
        left, middle, right = (
            np.interp(centres[:, None] + side * width, turns, integral) for side in (-1, 0, 1)
        )
        count: Array = (left - 2 * middle + right) / width
        return count

    # In a fan, the rays opposite to one view are spread over many.
    spread = np.minimum(reach + np.ptp(geometry.fan_angles()) / 2, np.pi)
    total: Array = near(angles, reach) + near(angles + np.pi, spread) * reach / spread
    return total
