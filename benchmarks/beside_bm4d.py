"""A network beside FBP followed by BM4D, on noisy volumes: python beside_bm4d.py [MODEL].

BM4D's licence allows non-commercial use alone, so only the benchmarks' extra installs it.
"""

import sys

import bm4d
import numpy as np
import torch
from measured import Case
from neighbours import DOSES, simulated
from scipy.ndimage import uniform_filter

import lpd
from lpd.common.array_type import Array

_DRAWS, _RATIO = 8, 1.25
vars(np).setdefault("trapz", np.trapezoid)  # bm4d 4.2 still uses the name that NumPy 2.4 dropped.


def noise_spectrum(case: Case, sigma: float, window: str) -> Array:
    """Of FBP, for white noise in the views. Slices are independent, so it is flat across them."""
    seeded = torch.Generator().manual_seed(1)
    noise = sigma * torch.randn(_DRAWS, *case.sinogram.shape, generator=seeded)
    slices = lpd.fbp(noise, case.geometry, window).flatten(0, 1).numpy()
    power = uniform_filter((np.abs(np.fft.fft2(slices)) ** 2).mean(0), 3, mode="wrap")
    depth = len(case.reference)
    return np.repeat(depth * power[..., None], depth, 2)


def best_bm4d(case: Case, sigma: float) -> tuple[float, str]:
    """After the ramp, with the true spectrum scaled to suit; then that scale after a window."""

    def score(window: str, power: int) -> float:
        noisy = lpd.fbp(case.sinogram, case.geometry, window).permute(1, 2, 0).numpy()
        spectrum = noise_spectrum(case, sigma * _RATIO**power, window)
        return float(case.psnr(torch.from_numpy(bm4d.bm4d(noisy, spectrum)).permute(2, 0, 1)))

    scores = {power: score("ramp", power) for power in (-1, 0)}
    while (best := max(scores, key=scores.__getitem__)) in (min(scores), max(scores)):
        further = best - 1 if best == min(scores) else best + 1
        scores[further] = score("ramp", further)
    found = {"ramp": scores[best], "shepp-logan": score("shepp-logan", best)}
    window = max(found, key=found.__getitem__)
    return found[window], f"{window}, sigma x {_RATIO**best:.2f}"


def main(model: str = "general") -> None:
    print("volume | FBP + BM4D | its best setting | network | lead")
    views, sigma = DOSES["noisy"]
    for name in ("sand", "polymer"):
        case = simulated(name, "noisy")
        rival, setting = best_bm4d(case, sigma * views**0.5)
        ours = float(case.psnr(case.network(model)))
        print(f"{name} | {rival:.2f} | {setting} | {ours:.2f} | {ours - rival:+.2f}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
