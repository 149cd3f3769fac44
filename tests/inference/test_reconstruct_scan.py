"""`lpd.reconstruct_scan` beside the command."""

import gc
import io
import json
import logging
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import discs, parallel
from PIL import Image

import lpd

DEGREES = np.arange(0, 180, 6)
FBP = {"model": "fbp", "angles": "0:174", "layout": "sad", "detector_spacing": 0.5, "axis": 15.5}


@pytest.fixture(autouse=True)
def _scan():
    np.save("scan.npy", [discs(parallel(DEGREES, 32), radius)[1] for radius in range(5, 15)] * 2)


def test_it_gives_the_commands_volume_and_record(cli):
    flags = FBP | {"model": "sirt", "iterations": 5, "positive": True, "slices": slice(2, 6)}
    result = lpd.reconstruct_scan("scan.npy", "out.npy", overwrite=True, **flags)
    volume, record = result.volume[:], result.record
    cli(*shlex.split(record["command"])[1:])
    assert np.array_equal(volume, np.load("out.npy")) and volume.shape == (4, 32, 32)
    assert record == json.loads(Path("out.json").read_text())
    with pytest.raises(OSError, match="has been replaced"):
        result.volume[0]


@pytest.mark.parametrize(
    "name", ["a.tif", "a.h5", "a.nii", "a.nii.gz", "a.mrc", "a.zarr", "a.dcm/", "a/"]
)
@pytest.mark.parametrize("slices", [":", "3:4"])
def test_each_format_is_read_back(name, slices):
    expected = lpd.reconstruct_scan("scan.npy", slices=slices, **FBP).volume[:]
    bits = 16 if slices == ":" and name != "a.zarr" else None
    volume = lpd.reconstruct_scan("scan.npy", name, slices=slices, bits=bits, **FBP).volume
    for index in [*np.s_[:, -1, 1:1, ::-3], np.s_[:, 5], np.s_[0, 2:9, 4], np.s_[..., [1, 3]]]:
        np.testing.assert_allclose(volume[index], expected[index], atol=2e-6, strict=True)


def test_without_an_output_nothing_stays_and_a_notebook_gets_a_picture(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "ipykernel", None)
    monkeypatch.setattr(logging.getLogger("lpd"), "handlers", [])
    monkeypatch.setattr(logging.getLogger("lpd"), "propagate", False)
    result = lpd.reconstruct_scan("scan.npy", **FBP | {"angles": DEGREES, "axis": "auto"})
    said = capsys.readouterr().err
    assert "The rotation axis is estimated" in said and "20/20" in said
    assert Image.open(io.BytesIO(result._repr_png_())).width > 1000
    volume, folder = result.volume, result.files[0].parent
    del result
    assert np.asarray(volume)[9, 16, 16] == pytest.approx(0.03, rel=0.1)
    del volume
    gc.collect()
    assert not folder.exists() and [path.name for path in Path().iterdir()] == ["scan.npy"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"ring": True}, "Did you mean rings"),
        ({"weight": 1}, "`weight` goes with `model`"),
        ({"bits": 8}, "16 or 32"),
        ({"overwrite": "no"}, "true or false"),
        ({"device": "gpu"}, "one of auto"),
    ],
)
def test_a_wrong_keyword_is_named(flags, message):
    with pytest.raises(lpd.LpdError, match=message):
        lpd.reconstruct_scan("scan.npy", **FBP | flags)
