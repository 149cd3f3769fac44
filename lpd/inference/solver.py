"""A scan and a method: turns a slab's numbers into its images, here or in another process."""

import math
import time
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from lpd.common.array_type import Array
from lpd.common.devices import choose_device
from lpd.common.errors import LpdError
from lpd.io import model_file
from lpd.methods.layers.conv_block import use_fused_kernel
from lpd.methods.reconstructor import Reconstructor
from lpd.methods.tv import TV
from lpd.physics.fbp.reconstruction import fbp, fdk, rows_that_see
from lpd.physics.forward_models import Linear, as_measured
from lpd.physics.geometry import ConeBeam
from lpd.physics.ray_transform import RayTransform
from lpd.physics.simd.registers import WIDTH
from lpd.scans.scan import Scan

# The pixels or rays in one slab. Networks keep the most numbers for each.
_SLAB_VALUES = {"fbp": 2**26, "tv": 2**24, "network": 2**22}
_CONE_SLAB = 64
# For fewer pixels, building the bfloat16 kernel takes longer than it saves.
_BFLOAT16_PIXELS = 2**21


@dataclass
class Solver:
    scan: Scan
    kind: str  # fbp, tv or network
    settings: dict[str, Any]
    weights: Path | None
    slices: range  # of the result, which for a cone are not the scan's items
    gain: float
    device_name: str

    def slabs(self) -> list[range]:
        """Positions in the result."""
        g, count = self.scan.geometry, len(self.slices)
        if isinstance(g, ConeBeam):
            size = _CONE_SLAB if self.kind == "fbp" else count
        else:
            values = max(math.prod(g.image_shape), math.prod(g.sinogram_shape))
            size = min(WIDTH, max(1, _SLAB_VALUES[self.kind] // values))
        return [range(count)[first : first + size] for first in range(0, count, size)]

    def rows(self, slab: range) -> range:
        """The scan's items that a slab needs."""
        g = self.scan.geometry
        if not isinstance(g, ConeBeam):
            return slab
        return rows_that_see(g, self._span(slab)) if self.kind == "fbp" else range(len(self.scan))

    def read(self, slab: range) -> Tensor:
        rows = self.rows(slab)
        return self.scan[rows.start : rows.stop]

    @torch.no_grad()
    def solve(self, slab: range, data: Tensor) -> Array:
        g, data = self.scan.geometry, data.to(self.device)
        own, first = self.slices[slab.start : slab.stop], 0
        if self.kind != "fbp":
            images = self._iterated(data)
        elif isinstance(g, ConeBeam):
            span, first_row = self._span(slab), self.rows(slab).start
            images = fdk(
                data, g, span, **self.settings, truncated=self.scan.is_cut_off, first_row=first_row
            )
            first = span.start
        else:
            images = fbp(data, g, **self.settings, truncated=self.scan.is_cut_off)
        if isinstance(g, ConeBeam):
            images = images[[number - first for number in own]]
        images = images if self.gain == 1 else images * self.gain
        if (
            not images.sum().isfinite()
            and not (finite := images.isfinite().flatten(1).all(1)).all()
        ):
            number = own[int(finite.int().argmin())]
            raise LpdError(f"Slice {number} came out as NaN or infinity. Check its values' size.")
        return images.cpu().numpy()

    def foreseen_seconds(self) -> float:
        """For a job whose first slab is itself a long wait: from the time of one projection."""
        g = self.scan.geometry
        passes = {"fbp": 0, "tv": self.settings.get("iterations", 0), "network": 10}[self.kind]
        count = 1 if isinstance(g, ConeBeam) else len(self.slabs()[0])
        if passes * count * math.prod(g.sinogram_shape) * g.image_shape[-1] < 2e10:
            return 0.0
        ray, x = RayTransform(g), torch.zeros(count, *g.image_shape, device=self.device)
        ray(x)
        started = time.perf_counter()
        ray(x).sum().item()
        # The transpose and the work on the image take about twice as long again.
        return 3 * (time.perf_counter() - started) * passes * len(self.slabs())

    @cached_property
    def device(self) -> torch.device:
        return choose_device(self.device_name)

    @cached_property
    def model(self) -> Reconstructor:
        g = self.scan.geometry
        if self.weights is None:
            return Reconstructor(TV(**self.settings), Linear(g))
        geometry = None if self.settings["in_own_geometry"] else g
        return model_file.load(self.weights, geometry=geometry).to(self.device)

    def _iterated(self, data: Tensor) -> Tensor:
        op, method = self.model.forward_model, self.model.method
        is_large = len(self.slices) * math.prod(op.geometry.image_shape[-2:]) >= _BFLOAT16_PIXELS
        is_eligible = is_large and method.fits_any_geometry and self.device.type == "cpu"
        with torch.autocast("cpu", enabled=is_eligible and use_fused_kernel(method)):
            images: Tensor = self.model(as_measured(op, data))
        return images

    def _span(self, slab: range) -> range:
        own = self.slices[slab.start : slab.stop]
        return range(min(own), max(own) + 1)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key not in ("device", "model")}
