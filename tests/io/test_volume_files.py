"""What `lpd reconstruct` writes must open in other programs, with its sizes and values."""

import json
import shutil
import subprocess
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
import tifffile
import zarr
from helpers import discs, parallel
from ome_zarr.io import parse_url
from ome_zarr.reader import Reader
from PIL import Image
from skimage.transform import downscale_local_mean

import lpd
from lpd.io.volumes import zarr_pyramid
from lpd.io.volumes.grid import Grid
from lpd.io.volumes.image_file import image_writer
from lpd.io.volumes.sixteen_bits import SixteenBits
from lpd.io.volumes.zarr_store import VolumeStore

G = parallel(np.r_[0:180:9.0], 24)
STACK = np.stack([discs(G, radius)[1] for radius in np.linspace(5, 10, 18)])
EXPECTED = 2 * lpd.fbp(STACK, G).numpy()
FLAGS = "--model fbp --angles 0:171 --layout sad --axis 11.5 --detector-spacing 0.5 --row-spacing 2"
IMAGEJ = Path("/usr/share/java/ij.jar")


@pytest.fixture
def write(_seeded, cli):
    np.save("scan.npy", STACK)
    return lambda *words: cli("reconstruct", "scan.npy", *words, *FLAGS.split())


def test_a_tiff_states_its_sizes_as_imagej_does(write):
    write("out.tif")
    with tifffile.TiffFile("out.tif") as file:
        described, resolution = file.imagej_metadata, file.pages.first.resolution
        np.testing.assert_allclose(file.asarray(), EXPECTED, atol=1e-6)
    assert (described["slices"], described["spacing"], described["unit"]) == (18, 2, "mm")
    assert resolution == (2, 2) and Image.open("out.tif").n_frames == 18
    write("one.tif", "--slices", 3)
    assert tifffile.imread("one.tif").shape == (1, 24, 24)


@pytest.mark.slow
@pytest.mark.skipif(
    not (IMAGEJ.exists() and shutil.which("javac")), reason="needs ImageJ and a JDK"
)
def test_imagej_itself_opens_it(write):
    write("out.tif", "--bits", 16)
    Path("Show.java").write_text("""
class Show { public static void main(String[] words) {
    var image = new ij.io.Opener().openImage("out.tif");
    var scale = image.getCalibration();
    System.out.println(scale.getUnit() + " " + image.getNSlices() + " " + scale.pixelWidth + " "
        + scale.pixelDepth + " " + scale.getCValue(image.getStack().getVoxel(12, 11, 17)));
}}""")
    line = ["java", "-Djava.awt.headless=true", "-cp", IMAGEJ, "Show.java"]
    unit, *numbers = subprocess.check_output(line, text=True).split()
    assert unit == "mm"
    assert list(map(float, numbers)) == pytest.approx([18, 0.5, 2, EXPECTED[17, 11, 12]], 1e-3)


def test_a_tiff_of_over_4_gb_is_no_bigtiff():
    with image_writer(Path("large.tif"), Grid((1100, 1024, 1024), 0.5, 2)) as write:
        write(0, np.ones((1, 1024, 1024)))  # The rest is a hole in the file.
    with tifffile.TiffFile("large.tif") as file:
        assert not file.is_bigtiff and file.imagej_metadata["images"] == 1100
    volume = tifffile.memmap("large.tif")
    assert (volume.shape, volume[0, 9, 9], volume[-1, -1, -1]) == ((1100, 1024, 1024), 1, 0)
    Path("large.tif").unlink()


def slices_in(folder):
    return np.stack([np.asarray(Image.open(path)) for path in sorted(Path(folder).iterdir())])


def test_a_folder_with_a_tiff_a_slice(write):
    write("at 0.5mm/")
    np.testing.assert_allclose(slices_in("at 0.5mm"), EXPECTED, atol=1e-6)
    assert json.loads(Path("at 0.5mm.json").read_text())["slice_spacing"] == 2
    with pytest.raises(SystemExit, match="--overwrite"):
        write("at 0.5mm/")
    write("at 0.5mm/", "--overwrite", "--slices", "2:5")
    np.testing.assert_allclose(slices_in("at 0.5mm"), EXPECTED[2:5], atol=1e-6)
    Path("at 0.5mm/notes.txt").write_text("mine")
    for output, message in [("at 0.5mm/", "notes.txt"), (".", "cannot be"), ("o.jpg", "or in /")]:
        with pytest.raises(SystemExit, match=message):
            write(output, "--overwrite")


@pytest.mark.parametrize("bits", [None, SixteenBits()])
def test_a_folder_that_fails_leaves_the_earlier_one(bits):
    with image_writer(Path("out"), Grid((2, 3, 3), 1, 1)) as write:
        write(0, np.ones((2, 3, 3)))
    with (
        pytest.raises(KeyboardInterrupt),
        image_writer(Path("out"), Grid((2, 3, 3), 1, 1), bits) as write,
    ):
        write(0, np.zeros((1, 3, 3)))
        raise KeyboardInterrupt
    assert slices_in("out").sum() == 18 and [path.name for path in Path().iterdir()] == ["out"]


OPENERS = {
    "out.tif": tifffile.imread,
    "out": slices_in,
    "out.npy": np.load,
    "out.h5": lambda path: h5py.File(path)["image"][:],
    "out.nii.gz": lambda path: nibabel.load(path).dataobj.get_unscaled().T,
}


@pytest.mark.parametrize("name", OPENERS)
def test_sixteen_bits_and_the_records_window_give_the_values(write, name):
    write(name, "--bits", 16)
    stored, (low, high) = OPENERS[name](name), json.loads(Path("out.json").read_text())["window"]
    assert (stored.dtype, stored.min(), stored.max()) == (np.uint16, 0, 65535)
    np.testing.assert_allclose(low + stored * (high - low) / 65535, EXPECTED, atol=1e-6)
    if name == "out.nii.gz":
        np.testing.assert_allclose(nibabel.load(name).get_fdata().T, EXPECTED, atol=1e-6)


def test_a_window_of_ones_own_says_what_it_clips(write):
    said = write("out.npy", "--window", "-0.001:0.03")
    clipped = json.loads(Path("out.json").read_text())["clipped_voxels"]
    assert clipped == pytest.approx(((EXPECTED < -0.001) | (EXPECTED > 0.03)).sum(), abs=3)
    assert f"{clipped} voxels beyond that are clipped" in said
    expected = (EXPECTED.clip(-0.001, 0.03) + 0.001) / 0.031 * 65535
    np.testing.assert_allclose(np.load("out.npy"), expected, atol=0.6)
    for words in (
        ["a.npy", "--window", "2:1"],
        ["a.npy", "--window", "0:inf"],
        ["a.zarr", "--bits", 16],
    ):
        with pytest.raises(SystemExit, match="--window"):
            write(*words)


def stored(volume):
    store = VolumeStore(Path("out.zarr"), Grid(volume.shape, 0.5, 2))
    with store.opened({}, overwrite=True):
        store.write(0, volume, {})
        store.finish()
    return next(Reader(parse_url("out.zarr"))())


def test_a_store_has_a_pyramid_of_means(monkeypatch):
    monkeypatch.setattr(zarr_pyramid, "_BLOCK_VALUES", 6 * 132 * 68)
    volume = np.random.default_rng(0).random((8, 132, 68), np.float32)
    node = stored(volume)
    assert [level.shape for level in node.data][2:] == [(2, 33, 17), (1, 17, 9)]
    for number in range(3):
        expected = downscale_local_mean(volume, 2**number)
        np.testing.assert_allclose(node.data[number], expected, atol=1e-6)
    np.testing.assert_allclose(node.data[3][0, -1, -1], volume[:, -4:, -4:].mean(), atol=1e-6)
    scale, shift = node.metadata["coordinateTransformations"][2]
    assert (scale["scale"], shift["translation"]) == ([8, 2, 2], [3, 0.75, 0.75])
    node = stored(volume[:1, :40, :40])
    assert sorted(zarr.open_group("out.zarr", mode="r")) == ["0", "1"]
    assert node.metadata["coordinateTransformations"][1][0]["scale"] == [2, 1, 1]
