"""Per slice of a stack of 16, with uneven angles and an offset axis, beside the CPU peers."""

import numpy as np
import torch
from algotom.rec import reconstruction as algotom
from common import HUMAN, seconds

import lpd

rng = np.random.default_rng(0)


def filtered_backprojection() -> None:
    angles = np.linspace(0, np.pi, 900, endpoint=False) + rng.normal(0, 3e-4, 900)
    g = lpd.ParallelBeam((1024, 1024), 1, angles, 1024, 1, 7.3)
    y, threads = torch.rand(16, 900, 1024), torch.get_num_threads()
    shared = {"angles": angles, "apply_log": False, "ncore": threads}
    stack = y.numpy()[: 2 * threads].swapaxes(0, 1).copy()
    ours = seconds(lambda: lpd.fbp(y, g), 5) / 16
    peers = {
        "one slice at a time": seconds(lambda: lpd.fbp(y[0], g)),
        "algotom's FBP": seconds(
            lambda: algotom.fbp_reconstruction(stack[:, 0], 504.2, gpu=False, **shared)
        ),
        "its direct Fourier method": seconds(
            lambda: algotom.dfi_reconstruction(stack, 504.2, **shared)
        )
        / stack.shape[1],
    }
    print(f"FBP, 1024^2 x 900: {ours:.3f} s")
    for name, time in peers.items():
        print(f"  {name}: {time:.2f} s ({time / ours:.1f}x)")


def projector() -> None:
    g = HUMAN.replace(angles=HUMAN.angles + rng.normal(0, 1e-3, 1000), detector_offset=0.2)
    x, native, astra = torch.rand(16, 512, 512), lpd.RayTransform(g), lpd.RayTransform(g, "astra")
    ours = seconds(lambda: native.adjoint(native(x)), 4) / 16
    theirs = seconds(lambda: astra.adjoint(astra(x[0])), warm_up=False)
    print(f"Forward plus adjoint, 512^2, 1000x1000 rays: {ours:.3f} s")
    print(f"  ASTRA: {theirs:.2f} s ({theirs / ours:.0f}x)")


if __name__ == "__main__":
    filtered_backprojection()
    projector()
