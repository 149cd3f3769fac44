from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
import torch
from scipy.ndimage import uniform_filter

import lpd
from lpd.ct.data.slice_store import SliceStore
from lpd.ct.scores import CtScores

GEOMETRY = lpd.ParallelBeam((48, 48), 1.0, 48, 48, 1.0)


class Identity(lpd.ForwardModel):
    """With white noise of 10 HU and a bias of 3, every score has a closed form."""

    def forward(self, f):
        return f

    def measure(self, f, noise, generator):
        return f + 0.003 + 0.01 * torch.randn(f.shape, generator=generator)


def store(spacing=None):
    with h5py.File("s.h5", "w") as file:
        for name in "abc":
            hu = np.full((4, 96, 96), -1000, np.int16)
            hu[:, 8:-8, 8:-8] = 40
            file[f"patients/{name}/hu"] = hu
            if spacing:
                file[f"patients/{name}/hu"].attrs["pixel_spacing_mm"] = spacing
    return "s.h5"


@pytest.mark.parametrize(("stored", "pixel"), [((0.8, 0.8), 1.6), (None, 1.0)])
def test_each_has_its_closed_form(stored, pixel, said):
    data, scores = lpd.MayoData(Identity(GEOMETRY), store(stored)), CtScores(4, 150, 6.0, 5.0)
    scores.require_fit(data)
    assert ("no pixel spacing" in said.text) == (stored is None)
    found = scores.measure(torch.nn.Identity(), data, torch.device("cpu"))
    assert (found["bias_hu"], found["noise_hu"]) == pytest.approx((3, 10), abs=0.05)
    np.testing.assert_allclose(found["nps"]["hu2_mm2"], (10 * pixel) ** 2, rtol=0.15)
    assert max(found["nps"]["cycles_per_mm"]) == pytest.approx(0.5 / pixel, rel=0.1)
    # The channels, and pixels that the rim cuts, lose a little of the ideal observer's.
    ideal = 5 / 10 * np.sqrt(np.pi * 3**2) / pixel
    assert found["detectability_low"] < 0.9 * ideal < found["detectability_high"] < 1.05 * ideal


def test_the_bias_is_of_all_soft_tissue_up_to_its_edge():
    data = lpd.MayoData(Identity(GEOMETRY), store())
    truth = data.held_out_image("test", 0)

    class Blur(torch.nn.Module):
        def forward(self, images):
            return torch.nn.functional.avg_pool2d(images, 3, 1, 1)

    errors = 1000 * (uniform_filter(truth, 3, mode="constant") - truth)
    expected = 3 + errors[(truth >= 0.8) & (truth <= 1.3)].mean()
    found = CtScores(1, 20, 6.0).measure(Blur(), data, torch.device("cpu"))
    assert found["bias_hu"] == pytest.approx(expected, abs=0.4) and expected < -20


@pytest.mark.slow
def test_a_run_has_them_and_more_photons_show_the_lesion_better(train, cli):
    keys = ["method=fbp", "method.cutoff=1", "data=mayo", f"data.path={store((2, 2))}"]
    keys += [
        "data.downscale=16",
        "ct_scores=default",
        "ct_scores.lesion_hu=100",
        "ct_scores.lesion_mm=20",
    ]
    low, high = (train(f"runs/{n}", *keys, f"data.photons={n}") for n in (1000, 16000))
    assert low["noise_hu"] == pytest.approx(4 * high["noise_hu"], rel=0.2)
    assert low["detectability_high"] < high["detectability_low"]
    assert f"{low['noise_hu']:.1f}" in cli("report", "runs")
    assert Path("runs/report-figures/noise-power-spectrum.pdf").stat().st_size > 1000
    with pytest.raises(lpd.LpdError, match=r"under two pixels of 6\.00 mm"):
        train("small", *keys[:-1])


def test_the_store_keeps_a_niftis_spacing(cli):
    hu = np.linspace(-1000, 500, 20 * 30 * 2, dtype="f").reshape(20, 30, 2)
    nibabel.save(nibabel.Nifti1Image(hu, np.diag([0.5, 0.8, 3, 1])), "one.nii")
    cli("prepare", "one.nii", "s.h5")
    assert SliceStore(Path("s.h5")).extents["one"] == pytest.approx((30 * 0.8, 20 * 0.5))


def test_and_a_dicoms(cli, real_data):
    import pydicom

    path = real_data / "dicom/gantry-tilt.dcm"
    cli("prepare", path, "s.h5")
    header = pydicom.dcmread(path)
    [extent] = SliceStore(Path("s.h5")).extents.values()
    assert extent == pytest.approx(np.multiply(header.PixelSpacing, (header.Rows, header.Columns)))
