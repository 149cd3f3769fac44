"""FBP of a volume. Its orbit chooses the way."""

import math
import warnings

import numpy as np
import torch
from torch import Tensor

from lpd.common.errors import Doubtful
from lpd.ct.fbp.fdk import fdk
from lpd.ct.fbp.fdk_backprojection import backproject_volume
from lpd.ct.fbp.filters import Filter
from lpd.ct.fbp.helical import helical_fbp
from lpd.ct.fbp.rebinning import can_be_rebinned
from lpd.ct.fbp.virtual_detector import is_rolled, on_flat_detector, on_upright_detector
from lpd.ct.geometry import VolumeBeam


def of_volume(data: Tensor, geometry: VolumeBeam, filter: Filter) -> Tensor:
    """`(rows, views, cells)` to `(slices, rows, columns)`."""
    if geometry.travels and can_be_rebinned(geometry.orbit):
        if not geometry.orbit.is_upright:
            data, geometry = on_upright_detector(data, geometry)
        return helical_fbp(data, geometry, filter)
    if geometry.is_curved or is_rolled(geometry.orbit):
        data, geometry = on_flat_detector(data, geometry)
    volume = fdk(data, geometry, filter)
    return _per_view_seen(volume, geometry) if geometry.travels else volume


def needed_for(geometry: VolumeBeam, slices: range) -> tuple[range, range]:
    """The rows and the views that FBP of these slices draws on."""
    g = geometry
    low, high = g.slice_heights()[[min(slices), max(slices)]]
    if not g.travels:
        return g.seeing(low, high, g.corner_radius)
    # The edge rows may be continued, and a ray is filtered with the parallel ones of other views.
    margin = g.orbit.seen_height / 4
    field = g.field_radius + math.hypot(*g.centre[:2])
    _, views = g.seeing(low - margin, high + margin, min(g.corner_radius, field))
    more = math.ceil(np.ptp(g.fan_angles()) / g.orbit.angle_step) + 2
    first = max(views.start - more, 0)
    stop = min(views.stop + more, len(g.angles))
    return range(g.detector_rows), range(first, stop)


def _per_view_seen(volume: Tensor, geometry: VolumeBeam) -> Tensor:
    warnings.warn(
        "FBP of a helix is accurate only if it runs along z in steps of under 35 degrees, so this "
        "one has shading. The iterative methods have none.",
        Doubtful,
        stacklevel=2,
    )
    ones = torch.ones(geometry.sinogram_shape, dtype=volume.dtype, device=volume.device)
    gains = np.full(len(geometry.angles), geometry.magnification**-2)
    seen = backproject_volume(ones, geometry, gains, first_cell=0)
    return volume / (seen / len(geometry.angles)).clamp(min=geometry.orbit.visible_share / 4)
