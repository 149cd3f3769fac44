"""Per slice of a stack of 16, with uneven angles and an offset axis, beside the CPU peers."""

from collections.abc import Callable
from functools import partial

import finufft
import numpy as np
import torch
from common import HUMAN, seconds
from scipy import fft
from torch.nn.functional import avg_pool2d

import lpd
from lpd.common.array_type import Array
from lpd.ct.data.synthetic.phantoms import shepp_logan
from lpd.ct.geometry import Geometry

rng = np.random.default_rng(0)


class FinufftFbp:
    """Ramp FBP as gridrec does it, tuned: one plan, single precision, two slices a transform."""

    def __init__(self, g: Geometry) -> None:
        self.threads, self.period = torch.get_num_threads(), 2 * g.detector_count
        w = 2 * np.pi * fft.fftfreq(self.period)
        lags = np.abs(fft.fftfreq(self.period, 1 / self.period))
        taps = np.where(lags == 0, 1 / 4, -(lags % 2) / (np.pi * np.maximum(lags, 1)) ** 2)
        cos, sin = np.cos(g.angles)[:, None], np.sin(g.angles)[:, None]
        phases = np.exp(1j * w * ((cos - sin) / 2 - g.detector_positions()[0]))
        shares = np.gradient(g.angles)[:, None] / self.period
        self.factors = (fft.fft(taps).real * shares * phases).astype("F")
        self.plan = finufft.Plan(
            1, g.image_shape, eps=1e-2, dtype="complex64", upsampfac=1.25, nthreads=self.threads
        )
        self.plan.setpts(*((w * each).astype("f").ravel() for each in (-sin, cos)))

    def __call__(self, sinograms: Array) -> Array:
        images = []
        for first, second in zip(sinograms[::2], sinograms[1::2], strict=True):
            spectra = fft.fft(first + 1j * second, self.period, workers=self.threads)
            both = self.plan.execute((spectra * self.factors).ravel())
            images += [both.real, both.imag]
        return np.stack(images)


def filtered_backprojection(side: int) -> None:
    """The scores are for Shepp-Logan, projected from a grid twice as fine."""
    views = 225 * side // 256
    angles = np.sort(np.linspace(0, np.pi, views, endpoint=False) + rng.normal(0, 3e-4, views))
    g = lpd.ParallelBeam((side, side), 1, angles, side, 1, 7.3)
    fine = torch.tensor(shepp_logan((2 * side, 2 * side)))
    y = lpd.RayTransform(g.refined(2))(fine).repeat(16, 1, 1)
    truth = avg_pool2d(fine[None], 2)[0].numpy()
    inside = g.replace(detector_offset=0).field_of_view()
    calls: dict[str, Callable[[], object]] = {
        "lpd": partial(lpd.fbp, y, g, "ramp"),
        "finufft": partial(FinufftFbp(g), y.numpy()),
    }
    print(f"FBP, {side}^2 x {views}")
    for name, call in calls.items():
        decibels = -10 * np.log10(np.square(np.asarray(call())[0] - truth)[inside].mean())
        print(f"  {name}: {decibels:.1f} dB")
    # They take turns, so that a slow spell of the machine falls on both.
    rounds = [[seconds(call, 0.7, warm_up=False) / 16 for call in calls.values()] for _ in range(5)]
    ours, theirs = np.median(rounds, 0)
    print(f"  {ours:.4f} s against {theirs:.4f} s ({theirs / ours:.2f}x)", flush=True)


def projector() -> None:
    g = HUMAN.replace(angles=HUMAN.angles + rng.normal(0, 1e-3, 1000), detector_offset=0.2)
    x, native, astra = torch.rand(16, 512, 512), lpd.RayTransform(g), lpd.RayTransform(g, "astra")
    ours = seconds(lambda: native.adjoint(native(x)), 4) / 16
    theirs = seconds(lambda: astra.adjoint(astra(x[0])), warm_up=False)
    print(f"Forward plus adjoint, 512^2, 1000x1000 rays: {ours:.3f} s")
    print(f"  ASTRA: {theirs:.2f} s ({theirs / ours:.0f}x)")


if __name__ == "__main__":
    for side in (512, 1024, 2048):
        filtered_backprojection(side)
    projector()
