"""The general network's time, and svmbir beside it on measured scans."""

import tempfile

import numpy as np
import svmbir
import torch
from common import HUMAN, seconds
from measured import Case, thinned

import lpd
from lpd.ct.data.synthetic.phantoms import shepp_logan
from lpd.networks.conv_block import use_fused_kernel


def speed() -> None:
    g = HUMAN.replace(angles=125)
    truth = torch.tensor(shepp_logan(g.image_shape))
    sinogram = lpd.RayTransform(g)(truth) + 0.3 * torch.randn(g.sinogram_shape)
    case, model = Case(sinogram, g, truth), lpd.load("general", geometry=g)
    tv = seconds(lambda: lpd.tv(sinogram, g, 10.0, 1000), warm_up=False)
    print(f"512^2, 125 views, 1000 TV iterations: {tv:.1f} s")
    for precision in ("float32", "bfloat16"):
        with torch.autocast("cpu", enabled=precision == "bfloat16" and use_fused_kernel(model)):
            ours, image = seconds(lambda: model(sinogram)), model(sinogram)
        print(f"  general, {precision}: {ours:.2f} s ({tv / ours:.0f}x), {case.psnr(image):.3f} dB")


def by_svmbir(case: Case, cache: str, sharpness: float = 0, snr: float = 30) -> float:
    g = case.geometry
    image = svmbir.recon(
        case.sinogram.reshape(-1, *g.plane.sinogram_shape).transpose(0, 1).contiguous().numpy(),
        -np.pi / 2 - g.angles,
        num_rows=g.image_shape[-2],
        num_cols=g.image_shape[-1],
        center_offset=-g.detector_offset / g.detector_spacing,
        delta_channel=g.detector_spacing,
        delta_pixel=g.pixel_size,
        roi_radius=g.image_shape[-1] * g.pixel_size / 2,
        sharpness=sharpness,
        snr_db=snr,
        svmbir_lib_path=cache,
        verbose=0,
    )
    return float(case.psnr(torch.tensor(image.copy()).view(g.image_shape)))


def beside_svmbir() -> None:
    print("scan | svmbir's defaults | its best of 12 settings | general")
    for name, views in [("tooth", 30), ("steel wire", 30), ("neutron", 60)]:
        case = thinned(name, views)
        with tempfile.TemporaryDirectory() as cache:
            scores = {
                (sharpness, snr): by_svmbir(case, cache, sharpness, snr)
                for sharpness in (-1, 0, 1, 2)
                for snr in (30, 35, 40)
            }
        best = max(scores, key=scores.__getitem__)
        ours = case.psnr(case.network("general"))
        print(f"{name}, {views} | {scores[0, 30]:.2f} | {scores[best]:.2f} {best} | {ours:.2f}")


if __name__ == "__main__":
    speed()
    beside_svmbir()
