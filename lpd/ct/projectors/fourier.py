"""Parallel rays by the Fourier slice theorem, at a cost that grows with the image's area alone."""

import math
from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any, Self

import numpy as np
import torch
from scipy import fft
from torch import Tensor

from lpd.common.array_type import Array
from lpd.ct.geometry import Geometry
from lpd.ct.projectors.gridding import Gridding, blocks, lanes_for
from lpd.ct.projectors.gridding_kernels import LANES

# Below these, tracing rays is about as fast.
_MIN_SIDE, _MIN_VIEWS = 384, 96
# In cycles per pixel. Joseph's method lets through some of what lies above 0.5, as aliases.
_JOSEPHS_BAND = 0.75
_CLEARANCE = 8  # cells, for the ripples of a shadow whose highest frequencies are left out


def suits_fourier(geometry: Geometry) -> bool:
    """Whether the Fourier projector fits the geometry, and is the faster one."""
    if geometry.rays_cross_slices:
        return False
    is_large = min(geometry.image_shape[-2:]) >= _MIN_SIDE
    return is_large and len(geometry.angles) >= _MIN_VIEWS and not geometry.is_divergent


class FourierProjector:
    """Each pixel casts a triangular shadow, as in Joseph's method or in linear interpolation.

    `maps` is per view (a, b, c): a pixel lies over cell a row + b column + c, with rows and
    columns counted from the image's centre. The shadows have `widths` on each side, in cells,
    and `areas`. Frequencies are kept up to `band`, in cycles per cell.
    """

    def __init__(
        self, shape: tuple[int, ...], cells: int, maps: Array, widths: Any, areas: Any, band: float
    ) -> None:
        self.shape, self.cells, self.maps = shape, cells, maps.copy()
        self.widths, self.areas, self.band = widths, areas, band
        reach = np.abs(maps[:, :2]) @ shape / 2 + widths + _CLEARANCE
        self.maps[:, 2] = centres = maps[:, 2].clip(-reach, cells + reach)  # Further is unseen too.
        # Views repeat with this period, so no other copy of the image may reach the detector.
        period = max(cells, *(centres + reach), *(cells - centres + reach))
        self.period = 2 * fft.next_fast_len(math.ceil(period / 2), real=True)
        self._griddings: dict[Any, Gridding] = {}

    @classmethod
    def like_josephs(cls, geometry: Geometry) -> Self:
        a, b, _, _, shift = geometry.detector_map().T
        shift = shift + a * geometry.centre[0] + b * geometry.centre[1]
        pixel = geometry.pixel_size
        first = geometry.detector_positions()[0]
        maps = np.stack([-b * pixel, a * pixel, shift - first], 1) / geometry.detector_spacing
        widths = np.abs(maps[:, :2]).max(1)
        cells_per_pixel = np.hypot(*maps[:, :2].T)
        band = max(0.5, _JOSEPHS_BAND / cells_per_pixel.min())
        shape, cells = geometry.image_shape, geometry.detector_count
        return cls(shape, cells, maps, widths, pixel * cells_per_pixel, band)

    def project(self, images: Tensor) -> Tensor:
        return self._each(self._project, images, (len(self.maps), self.cells))

    def backproject(self, sinograms: Tensor) -> Tensor:
        return self._each(self._backproject, sinograms, self.shape)

    def _project(self, gridding: Gridding, images: Array, views: Array, pool: Executor) -> None:
        grid = gridding.grid_of(images, pool)

        def transform(lines: slice) -> None:
            spectra = gridding.sample(grid, lines)
            spectra[:, [0, -1]] *= 2  # irfft counts all other frequencies twice.
            periods = fft.irfft(np.moveaxis(spectra, -1, 0)[: len(images)])
            views[:, lines] = periods[..., : self.cells]

        list(pool.map(transform, blocks(len(self.maps), grid.shape[2] * self.period)))

    def _backproject(self, gridding: Gridding, views: Array, images: Array, pool: Executor) -> None:
        lanes = lanes_for(len(views))
        spectra = np.zeros((len(self.maps), self.period // 2 + 1, lanes), gridding.dtype)

        def transform(lines: slice) -> None:
            spectrum = fft.rfft(views[:, lines], self.period, norm="forward")
            spectra[lines, :, : len(views)] = np.moveaxis(spectrum, 0, -1)

        list(pool.map(transform, blocks(len(self.maps), lanes * self.period)))
        gridding.spread(spectra, images, pool)

    def _each(self, apply: Callable[..., None], batch: Tensor, shape: tuple[int, ...]) -> Tensor:
        source = batch.cpu().numpy()
        result = np.empty((len(source), *shape), source.dtype)
        if source.dtype not in self._griddings:
            self._griddings[source.dtype] = self._gridding(source.dtype)
        with ThreadPoolExecutor(torch.get_num_threads()) as pool:
            for group in _groups(len(source)):
                apply(self._griddings[source.dtype], source[group], result[group], pool)
        return torch.from_numpy(result).to(batch.device)

    def _gridding(self, dtype: Any) -> Gridding:
        frequencies = np.arange(int(self.band * self.period) + 1) / self.period
        origin = [side // 2 - (side - 1) / 2 for side in self.shape]
        turns = np.outer(self.maps[:, :2] @ origin + self.maps[:, 2], frequencies)
        phases = (2 * np.pi * (np.rint(turns) - turns)).astype(dtype)
        sizes = np.sinc(np.outer(self.widths, frequencies).astype(dtype)) ** 2
        sizes *= np.reshape(self.areas, (-1, 1))
        sizes[:, 0] /= 2  # All other frequencies stand for their negatives too.
        factors = sizes * (np.cos(phases) + 1j * np.sin(phases))
        return Gridding(self.shape, self.maps[:, :2] / self.period, factors, self.period)


def _groups(count: int) -> list[slice]:
    """Slices go side by side in a vector's lanes, unless too few are left to pay for that."""
    together = count if count % LANES > LANES // 2 else count - count % LANES
    groups = [slice(first, first + LANES) for first in range(0, together, LANES)]
    return groups + [slice(alone, alone + 1) for alone in range(together, count)]
