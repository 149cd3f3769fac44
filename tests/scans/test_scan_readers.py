"""Each format must give the line integrals that went into it."""

import pickle
import shlex
import subprocess
import sys
from pathlib import Path

import h5py
import hdf5plugin
import numpy as np
import pytest
import tifffile
from helpers import discs, parallel, write_exchange
from PIL import Image

import lpd
from lpd.ct.geometry_files.angles_file import read_angles

DEGREES = np.arange(-90.0, 90, 6)
G = parallel(DEGREES, 48)
EXPECTED = np.stack([discs(G, radius, mu=0.03)[1] for radius in (14, 17, 20)])
BEAM = np.rint(np.random.default_rng(0).uniform(3e4, 4e4, (3, 48)))
DARK = np.rint(np.random.default_rng(1).uniform(200, 900, (3, 48)))
VIEWS = np.rint(BEAM * np.exp(-EXPECTED.swapaxes(0, 1)) + DARK).astype("u2")
FLATS, DARKS = (np.stack([frame] * 2).astype("u2") for frame in (BEAM + DARK, DARK))


def assert_right(path, **options):
    with lpd.read_scan(path, axis=23.5, **options) as scan:
        np.testing.assert_allclose(scan[:], EXPECTED, atol=2e-4)
        np.testing.assert_allclose(scan.geometry.angles, G.angles, atol=1e-6)
        np.testing.assert_array_equal(pickle.loads(pickle.dumps(scan))[-1], list(scan)[2])
        np.testing.assert_array_equal(scan[::-2], scan[:].numpy()[::-2])
        return scan.geometry


def write_images(folder, name, frames, **options):
    Path(folder).mkdir(exist_ok=True)
    for number, frame in enumerate(frames):
        path = Path(folder, name.format(number))
        if path.suffix == ".png":
            Image.fromarray(frame).save(path)
        else:
            tifffile.imwrite(path, frame, photometric="minisblack", **options)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("v_{}.tif", {}),
        ("{}.TIFF", {"compression": "zlib"}),
        ("p{:03}.png", {}),
        ("b{}.tif", {"byteorder": ">"}),
    ],
)
def test_a_folder_or_glob_in_natural_order(name, options):
    write_images("views [1]", name, VIEWS, **options)
    Path("views [1]/._v_0.tif").write_text("left by macOS")
    write_images("flats", "f{}.tif", FLATS)
    tifffile.imwrite("darks.tif", DARKS, photometric="minisblack")
    assert_right("views [1]", flats="flats", darks="darks.tif", angles="-90:84")
    assert_right("views [1]/*", flats="flats/f*.tif", darks="darks.tif", angles=DEGREES)


def test_files_named_by_signed_angles():
    Path("views").mkdir()
    for angle, view in zip(DEGREES, VIEWS, strict=True):
        np.save(f"views/at_{angle}.npy", view)
    np.save("flat.npy", FLATS[0]), np.save("dark.npy", DARKS)
    assert_right("views", flats="flat.npy", darks="dark.npy", angles="-90:84")


def test_a_mixed_folder_gets_a_command_that_works(cli):
    for name, frames in [
        ("tomo_{}", VIEWS),
        ("flat_a{}", FLATS),
        ("flat_b{}", FLATS),
        ("dark{}", DARKS),
    ]:
        write_images("my scan", name + ".tif", frames)
    Path("my scan/angles.txt").write_text("\n".join(map(str, DEGREES)))
    with pytest.raises(SystemExit, match=r"several groups.*tomo_.*\(30\)") as refusal:
        cli("reconstruct", "my scan", "x.npy")
    cli(*shlex.split(str(refusal.value).splitlines()[1])[1:], "--model", "fbp", "--axis", 23.5)
    np.testing.assert_allclose(tifffile.imread("out.tif"), lpd.fbp(EXPECTED, G), atol=1e-4)


def test_a_missing_file_in_a_series_is_noticed():
    write_images("views", "{}.tif", VIEWS)
    Path("views/12.tif").unlink()
    with pytest.raises(lpd.LpdError, match="frames missing where the files' numbers skip"):
        lpd.read_scan("views", photons=4e4, angles="-90:84")
    with pytest.raises(lpd.LpdError, match="29 views, but there are 30 angles"):
        lpd.read_scan("views", photons=4e4, angles=DEGREES)


def write_nexus():
    key = np.r_[2, 2, 1, [0] * 10, 3, [0] * 20, 1]
    frames = np.zeros((len(key), 3, 48), "u2")
    frames[key == 0], frames[key == 1], frames[key == 2] = VIEWS, FLATS, DARKS
    angles = np.zeros(len(key))
    angles[key == 0] = np.radians(DEGREES)
    with h5py.File("frames.h5", "w") as file:
        file["data"] = frames
    with h5py.File("scan.nxs", "w") as file:
        detector = file.create_group("entry/instrument/detector")
        detector["data"], detector["image_key"] = h5py.ExternalLink("frames.h5", "data"), key
        detector["x_pixel_size"] = 6.5
        detector["x_pixel_size"].attrs["units"] = "um"
        file["entry/data/data"] = h5py.SoftLink("/entry/instrument/detector/data")
        file["entry/data/loop"] = h5py.SoftLink("/entry")
        file["entry/temperature/data"] = h5py.ExternalLink("gone.h5", "data")
        file["entry/sample/rotation_angle"] = angles
        file["entry/sample/rotation_angle"].attrs["units"] = "rad"


def test_nxtomo_with_links_and_keys():
    write_nexus()
    assert assert_right("scan.nxs").detector_spacing == pytest.approx(0.0065)
    Path("frames.h5").unlink()
    with pytest.raises(lpd.LpdError, match=r"frames\.h5, which is missing"):
        lpd.read_scan("scan.nxs")


def test_the_beamline_file(real_data):
    scan = lpd.read_scan(real_data / "measured/nexus/k11-18014.nxs")
    assert (len(scan), *scan[0].shape) == (22, 3000, 26)
    views, flats, darks = 34898, 44469, 106  # the means of row 0, by image key
    assert scan[0].mean() == pytest.approx(-np.log((views - darks) / (flats - darks)), abs=0.02)


@pytest.mark.parametrize("packing", [hdf5plugin.Blosc, hdf5plugin.LZ4, hdf5plugin.Bitshuffle])
def test_data_exchange_compressed_linked_and_with_axes_of_its_own(packing):
    write_exchange("scan.h5", VIEWS, DEGREES, None, None, chunks=(1, 3, 48), **packing())
    with h5py.File("darks.h5", "w") as file:
        file["darks"] = DARKS
    with h5py.File("scan.h5", "r+") as file:
        file["exchange/data_dark"] = h5py.ExternalLink("darks.h5", "darks")
        file["exchange/data_white"] = FLATS.swapaxes(0, 1)
        file["exchange/data_white"].attrs["axes"] = "y:theta_white:x"
    assert_right("scan.h5")
    Path("darks.h5").unlink()
    with pytest.raises(lpd.LpdError, match=r"darks\.h5, which is missing"):
        lpd.read_scan("scan.h5")


@pytest.mark.parametrize("flat", [None, np.zeros((1, 3, 48))])
def test_data_exchange_with_darks_but_no_flats(flat):
    write_exchange("scan.h5", 2e4 * np.exp(-EXPECTED.swapaxes(0, 1)) + 2000, DEGREES, None, 2000)
    with h5py.File("scan.h5", "r+") as file:
        file.update({} if flat is None else {"exchange/data_white": flat})
    assert_right("scan.h5", photons=2e4)


def test_a_virtual_dataset_with_a_missing_file_is_refused():
    layout = h5py.VirtualLayout(VIEWS.shape, "u2")
    layout[...] = h5py.VirtualSource("gone.h5", "data", VIEWS.shape)
    with h5py.File("scan.h5", "w") as file:
        file.create_virtual_dataset("exchange/data", layout)
    with pytest.raises(lpd.LpdError, match=r"gone\.h5, which is missing"):
        lpd.read_scan("scan.h5", angles=30, photons=1e4)


ANGLES = [-1.5, 0.0, 1.25, 12.5]


@pytest.mark.parametrize(
    "content",
    [
        b"-1.5\n0\n1.25\n12.5",
        b"# from the stage\r\nangle (deg)\r\n-1.5\r\n\r\n0 # home\r\n1.25e0\r\n+12.5\r\n",
        b"-1.5, 0, 1.25, 12.5",
        b"[-1.5 0. 1.25 12.5]",
        b"-1,5\n0\n1,25\n12,5\n",
        b"-1,5;0;1,25;12,5",
        b'"-1,5"\n"0"\n"1,25"\n"12,5"\n',
        b"frame,theta,current\n1,-1.5,300\n2,0,299\n3,1.25,298\n4,12.5,297\n",
        b"0\t-1.5\n1\t0\n2\t1.25\n3\t12.5\n",
        b"a.tif,-1.5\nb.tif,0\nc.tif,1.25\nd.tif,12.5\n",
        "Winkel;\n\u22121,5;\n0;\n1,25;\n12,5;\n".encode("utf-16"),
        b"index,angle,remark\n0,-1.5,ok\n1,0,ok\n2,1.25,ok\n3,12.5,ok",
        "-1.5°\n0°\n1.25°\n12.5°".encode("cp1252"),
    ],
)
def test_angles_as_people_save_them(content):
    Path("angles.csv").write_bytes(content)
    assert read_angles(Path("angles.csv"))[0].tolist() == ANGLES


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0\n1\nn/a\n3", "line 3: 'n/a'"),
        ("5,9.5\n3,7.5\n", "several columns"),
        ("angle\n", "no angles"),
        ("index,angle\n0,\n1,\n2,\n", "only numbers the views"),
        ("angle,index\n,0\n,1\n,2\n", "line 2: ''"),
        ("Frame\n1\n2\n3\n", "only numbers the views"),
        ("index,angle\n0,n/a\n1,2.5\n2,5.0", "line 2: 'n/a'"),
        ("index,angle\n0,0.0\n1,2.5\nTotal,2.5", "line 4: 'Total'"),
    ],
)
def test_unclear_angles_are_refused(content, message):
    Path("angles.csv").write_text(content)
    with pytest.raises(lpd.LpdError, match=message):
        read_angles(Path("angles.csv"))


def test_a_wrong_keyword_names_the_right_one():
    with pytest.raises(lpd.LpdError, match="Did you mean rings"):
        lpd.read_scan("scan.h5", ring=True)


@pytest.mark.parametrize(
    "words",
    [
        "gone.h5 o.tif",
        "s.npy o.jpg",
        "s.npy o.tif --model gneral",
        "s.npy o.tif --axis x",
        "s.npy o.tif --flats gone",
        "s.npy o.tif --model fbp --filter han",
    ],
)
def test_a_mistake_is_refused_before_torch_loads(words):
    np.save("s.npy", EXPECTED)
    line = [sys.executable, "-X", "importtime", "-m", "lpd.reconstruct", *words.split()]
    said = subprocess.run(line, capture_output=True, text=True).stderr
    assert "\nerror: " in said and " torch\n" not in said
