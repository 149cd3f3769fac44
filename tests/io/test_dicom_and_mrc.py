import json
from pathlib import Path

import gdcm
import mrcfile
import numpy as np
import pytest
from helpers import discs, parallel

from lpd.ct.data.slice_store import SliceStore

FLAGS = [
    "--angles",
    "0:177",
    "--layout",
    "sad",
    "--model",
    "fbp",
    "--detector-spacing",
    "0.5",
    "--row-spacing",
    "2",
]


@pytest.fixture
def volume(cli):
    sinogram = discs(parallel(np.arange(0, 180, 3.0), 40), 18)[1]
    np.save("scan.npy", np.stack([sinogram * gain for gain in (0.5, 0.6, 0.7)]))
    cli("reconstruct", "scan.npy", "plain.npy", *FLAGS)
    return np.load("plain.npy")


def by_gdcm(folder):
    """Values, and each slice's spacing, corner and directions."""
    slices, places = [], []
    for path in sorted(Path(folder).iterdir()):
        reader = gdcm.ImageReader()
        reader.SetFileName(str(path))
        assert reader.Read()
        image = reader.GetImage()
        stored = np.frombuffer(image.GetBuffer().encode("utf-8", "surrogateescape"), "<i2")
        slices.append(stored.reshape(40, 40) * image.GetSlope() + image.GetIntercept())
        places.append([*image.GetSpacing()[:2], *image.GetOrigin(), *image.GetDirectionCosines()])
    return np.array(slices), places


def test_a_dicom_series_in_hounsfield_units(cli, volume):
    cli("reconstruct", "scan.npy", "hu.dcm/", *FLAGS, "--water", 0.02)
    values, places = by_gdcm("hu.dcm")
    np.testing.assert_allclose(values, 1000 * (volume / 0.02 - 1), atol=0.51)
    assert places == [[0.5, 0.5, -9.75, -9.75, z, 1, 0, 0, 0, 1, 0] for z in (2, 0, -2)]
    assert json.loads(Path("hu.dcm.json").read_text())["water"] == 0.02
    cli("prepare", "hu.dcm", "store.h5")  # The importer turns any series to one orientation.
    np.testing.assert_array_equal(
        SliceStore(Path("store.h5")).read("hu.dcm", 0), values[2].clip(-1024)
    )


def test_without_water_it_keeps_the_attenuation(cli, volume):
    cli("reconstruct", "scan.npy", "mu.dcm", *FLAGS)
    np.testing.assert_allclose(by_gdcm("mu.dcm")[0], volume, atol=np.ptp(volume) / 65535)


def test_mrc(cli, volume):
    cli("reconstruct", "scan.npy", "out.mrc", *FLAGS)
    assert mrcfile.validate("out.mrc")
    with mrcfile.open("out.mrc") as file:
        assert np.array_equal(file.data, volume[:, ::-1])
        assert file.voxel_size.item() == pytest.approx((5e6, 5e6, 2e7))
