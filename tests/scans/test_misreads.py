"""Files that could pass for something else, and text that is made to confuse."""

import os
import random
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from fuzz import PARSERS, mutated, survives
from helpers import discs, parallel
from PIL import Image

import lpd
from lpd.ct.geometry_files.shifts_file import read_shifts
from lpd.io.reading.tiff import TiffStack

SINOGRAM = discs(parallel(np.arange(48) * 3.75, 64), 26)[1]
ANGLES = {"angles": "0:176.25"}


def write_tiff(kind, views):
    if kind == "pages":
        first, *rest = map(Image.fromarray, views)
        first.save("s.tif", save_all=True, append_images=rest, compression="tiff_adobe_deflate")
    elif kind == "first page alone":
        tifffile.imwrite("s.tif", views, imagej=True, truncate=True)
    else:
        options = {
            "imagej": {"imagej": True},
            "big": {"bigtiff": True},
            "plain": {"metadata": None},
        }
        tifffile.imwrite("s.tif", views, **options.get(kind, {}))


@pytest.mark.parametrize("kind", ["pages", "first page alone", "imagej", "big", "plain", "shaped"])
@pytest.mark.parametrize("kept", [0.3, 0.8, 0.99])
def test_a_tiff_that_was_cut_short_is_refused(kind, kept):
    views = np.random.default_rng(0).integers(60000, size=(12, 16, 20), dtype="u2")
    write_tiff(kind, views)
    assert np.array_equal(TiffStack(Path("s.tif"))[:], views)
    os.truncate("s.tif", int(Path("s.tif").stat().st_size * kept))
    with pytest.raises(lpd.LpdError, match=r"cut short|truncated"):
        lpd.read_scan("s.tif", angles=12, layout="asd", photons=60000)


@pytest.mark.parametrize(("key", "slices"), [("other", 4), ("data", 3), (None, 4)])
def test_a_virtual_dataset_needs_all_of_its_parts(key, slices):
    layout = h5py.VirtualLayout((4, 48, 64), "f4")
    layout[:] = h5py.VirtualSource("part.h5", "data", (4, 48, 64))
    with h5py.File("scan.h5", "w") as file:
        file.create_virtual_dataset("data", layout)
    with h5py.File("part.h5", "w") as file:
        file[key or "data"] = np.stack([SINOGRAM] * slices)
    if key is None:
        os.truncate("part.h5", 3000)
    with pytest.raises(lpd.LpdError, match=r"part\.h5"):
        lpd.read_scan("scan.h5", layout="sad", **ANGLES)


@pytest.mark.parametrize("shade", [[0.003] * 3, [0.1, 0.2, 0.3, 0.6]])
def test_counts_with_a_shaded_edge_are_not_taken_for_line_integrals(shade):
    counts = 3e4 * np.exp(-np.pad(SINOGRAM, [(0, 0), (4, 4)]))
    counts[:, -len(shade) :] *= shade[::-1]
    np.save("scan.npy", np.random.default_rng(0).poisson(counts).astype("u2"))
    with pytest.raises(lpd.LpdError, match="could be counts"):
        lpd.read_scan("scan.npy", **ANGLES)


def test_vacuum_far_below_zero_is_refused_and_the_flags_named_mend_it():
    np.save("scan.npy", (2e4 * SINOGRAM - 31000).astype("i2"))
    with pytest.raises(lpd.LpdError, match='input="line-integrals" flux="air"'):
        lpd.read_scan("scan.npy", **ANGLES)
    scan = lpd.read_scan("scan.npy", input="line-integrals", flux="air", **ANGLES)
    np.testing.assert_allclose(scan[0], 2e4 * SINOGRAM, atol=2)
    assert "reads -31000" in str(scan.notes)


@pytest.mark.parametrize(
    "heading",
    [
        "ShiftX,ShiftY",
        "xshift,yshift",
        "tx,ty",
        "# shift x  shift y",
        "X1,Y1",
        "x,other",
        "x,y\npx,px",
        "```csv\nx,y",
    ],
)
def test_shifts_under_a_heading_that_names_x_first(heading):
    Path("shifts.csv").write_text(f"{heading}\n2.5,0.5\n2.5,0.5\n")
    assert read_shifts(Path("shifts.csv"), 2).tolist() == [[0.5, 2.5]] * 2


@pytest.mark.parametrize(("white", "ceiling"), [(9e4, 65535), (5000, 4095), (3900, None)])
def test_a_saturated_detector_is_named(white, ceiling):
    counts = np.random.default_rng(0).poisson(white * np.exp(-SINOGRAM))
    np.save("scan.npy", counts.clip(0, ceiling).astype("u2"))
    notes = lpd.read_scan("scan.npy", photons=white, **ANGLES).notes
    assert ("saturated" in str(notes)) == (ceiling is not None)


def test_messages_name_the_true_cause():
    with h5py.File("scan.h5", "w") as file:
        file["data"], file["angles"] = SINOGRAM, [f"{3.75 * n}" for n in range(48)]
    with pytest.raises(lpd.LpdError, match="text where numbers belong"):
        lpd.read_scan("scan.h5")
    np.save("scan.npy", SINOGRAM)
    with pytest.raises(lpd.LpdError, match=r"1e\+308 is over the limit"):
        lpd.read_scan("scan.npy", angles="0:1e308")


def test_groups_with_endless_names_are_read():
    with h5py.File("scan.h5", "w") as file:
        file["data"], group = SINOGRAM, file.create_group("g")
        for _ in range(18):
            group["b"] = group["c"] = group["d"] = inner = group.create_group("a")
            group = inner
    assert np.array_equal(lpd.read_scan("scan.h5", **ANGLES)[0], SINOGRAM)


@pytest.mark.parametrize("name", PARSERS)
def test_a_parser_gives_a_result_or_lpds_error_whatever_the_text(name):
    rng = random.Random(0)
    for _ in range(60):
        assert survives(name, mutated(rng, PARSERS[name].samples), Path()) is None
