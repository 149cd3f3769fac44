"""Phase retrieval for one material in the near field (Paganin et al. 2002).

Each transmitted frame's spectrum is divided by 1 + alpha k^2. Along the cells that is done by a
cosine transform, and across the rows by a convolution, so that a slab needs only nearby rows.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

from lpd.common.array_type import Array
from lpd.common.errors import LpdError
from lpd.ct.extent import noise_level
from lpd.ct.scans.sinograms import logarithm
from lpd.ct.scans.steps import Row, RowsStep, Step
from lpd.simd.jit import kernel

_REACH = 7  # in lengths of sqrt(alpha), over each of which the kernel falls by e
_FRINGE = 5  # cells, at most
_VIEWS_AT_ONCE = 4  # so that their rows stay in the processor's cache


def steps(alpha: float, pitches: tuple[float, float], cells: int) -> list[Step]:
    """Steps that filter line integrals. `pitches` are those of the rows and of the cells."""
    width = math.sqrt(alpha) / min(pitches)
    if width > cells / 2:
        raise LpdError(
            f"--paganin {alpha:g} would blur the frames over {width:.0f} of their {cells} cells. "
            "Give it in mm^2, or in cells^2 where the detector's spacing is not known."
        )
    return [_to_spectrum, _Filter(alpha, pitches, cells), _from_spectrum, logarithm.take]


def least_alpha(transmitted: Array, pitch: float) -> float:
    """The one that takes the bright fringes out of the air beside an object; 0 if it has none."""
    views = np.nan_to_num(transmitted[:: -(-len(transmitted) // 32)], posinf=0, neginf=0)
    is_alive = np.ptp(views, 0) > 0
    cells = views.shape[1]
    air = np.median(views[:, [0, -1]], 0).max()
    noise = noise_level(views)
    contrast = air - np.percentile(views, 5)

    def has_fringes(values: Array, margin: float) -> bool:
        """Cells far brighter than those around them and than air, with matter on one side."""
        peaks = values - ndimage.grey_opening(values, (1, 2 * _FRINGE + 1)).clip(air)
        beside = air - ndimage.minimum_filter1d(values, 2 * _FRINGE + 1)
        counts = ((peaks > margin) & (beside > peaks / 4) & is_alive).sum(1)
        return bool(np.mean(counts >= 2) > 0.7)

    if cells < 8 * _FRINGE or not has_fringes(views, 7 * noise + 0.02 * contrast):
        return 0.0
    for alpha in 2 ** np.arange(-2, 10, 0.25):
        response = 1 / (1 + alpha * (np.pi * np.arange(cells) / cells) ** 2)
        margin = 3 * noise * np.sqrt(np.mean(response**2)) + 0.002 * contrast
        if not has_fringes(fft.idct(fft.dct(views) * response), margin):
            break
    return float(alpha * pitch**2)


def _to_spectrum(row: Row) -> None:
    transmitted = np.exp(-row.values)
    if row.shortfall is not None:  # The dark side of a fringe counts in full.
        transmitted -= row.shortfall
    row.values = fft.dct(transmitted, overwrite_x=True)
    row.shortfall = None


def _from_spectrum(row: Row) -> None:
    row.values = fft.idct(row.values, overwrite_x=True)


class _Filter(RowsStep):
    def __init__(self, alpha: float, pitches: tuple[float, float], cells: int) -> None:
        self.margin = margin = math.ceil(_REACH * math.sqrt(alpha) / pitches[0]) + 6
        k_rows = 2 * np.pi * fft.rfftfreq(8 * margin, pitches[0])[:, None]
        k_cells = np.pi * np.arange(cells) / cells / pitches[1]
        response = 1 / (1 + alpha * (k_rows**2 + k_cells**2))
        taps = fft.irfft(response, axis=0)[np.abs(np.arange(-margin, margin + 1))]
        taps[[0, -1]] += (response[0] - taps.sum(0)) / 2  # the tails that are cut off
        self.taps = taps.astype(np.float32)

    def correct(self, sinograms: Sequence[Array], rows: range, wanted: range) -> Array:
        mirrored = np.pad(np.arange(len(rows)), self.margin, "symmetric")
        sources = mirrored[np.add.outer(np.array(wanted) - rows.start, range(len(self.taps)))]
        result = np.zeros((len(wanted), *sinograms[0].shape), np.float32)
        for first in range(0, result.shape[1], _VIEWS_AT_ONCE):
            some = np.stack([each[first : first + _VIEWS_AT_ONCE] for each in sinograms], 1)
            _convolve(some, sources, self.taps, result, first)
        return result


@kernel()
def _convolve(frames: Array, sources: Array, taps: Array, result: Array, first: int) -> None:
    for view in range(len(frames)):
        for row in range(len(sources)):
            total = result[row, first + view]
            for tap in range(len(taps)):
                source = frames[view, sources[row, tap]]
                weights = taps[tap]
                for k in range(len(total)):
                    total[k] += weights[k] * source[k]
