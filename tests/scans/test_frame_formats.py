"""BMP, raw, MRC and NXtomo frames, written by Pillow, NumPy, mrcfile and nxtomo."""

import pickle
import struct
from pathlib import Path

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile
from helpers import discs, parallel
from PIL import Image

import lpd
from lpd.ct.scans.readers import mrc

DEGREES = np.arange(-90.0, 90, 6)
EXPECTED = np.stack([discs(parallel(DEGREES, 48), radius, mu=0.03)[1] for radius in (14, 17, 20)])
SHARES = np.exp(-EXPECTED.swapaxes(0, 1))


def assert_right(path, atol=2e-4, **flags):
    with lpd.read_scan(path, axis=23.5, **flags) as scan:
        np.testing.assert_allclose(pickle.loads(pickle.dumps(scan))[:], EXPECTED, atol=atol)
        np.testing.assert_allclose(np.degrees(scan.geometry.angles), DEGREES, atol=1e-4)
        return scan


@pytest.mark.parametrize("mode", ["L", "P", "RGB"])
def test_bmp(mode):
    Path("views").mkdir()
    for number, frame in enumerate([*np.rint(250 * SHARES), np.full((3, 48), 250)]):
        image = Image.fromarray(frame.astype("u1")).convert(mode)
        image.save(f"views/p{number}.BMP" if number < 30 else "flat.bmp")
    assert_right("views", 0.01, angles="-90:84", flats="flat.bmp")


def test_previews_and_raw_volumes_beside_tiffs_are_no_frames():
    for number, frame in enumerate(SHARES):
        tifffile.imwrite(f"p{number}.tif", frame)
    Image.new("L", (5, 5)).save("preview.bmp")
    Path("volume.raw").write_bytes(b"1234")
    assert_right(".", angles="-90:84", input="transmitted")


@pytest.mark.parametrize(
    ("raw", "dtype", "header"),
    [
        ("48x3", "<u2", 0),
        ("48X3", "<f4", 0),
        ("48x3:uint16-be:7", ">u2", 7),
        ("48x3:int32", "i4", 0),
    ],
)
def test_raw_frames_one_a_file_or_all_in_one(raw, dtype, header):
    Path("views").mkdir()
    frames = np.rint(6e4 * SHARES).astype(dtype)
    for number, frame in enumerate(frames):
        Path(f"views/{number}.raw").write_bytes(b"h" * header + frame.tobytes())
    assert_right("views", raw=raw, angles="-90:84", photons=6e4)
    Path("all.raw").write_bytes(b"h" * header + frames.tobytes())
    if ":" in raw:
        assert_right("all.raw", raw=raw, angles="-90:84", photons=6e4)


@pytest.mark.parametrize(
    ("source", "raw", "message"),
    [
        (".", None, r"0\.raw: .*raw=.WIDTHxHEIGHT"),
        ("0.raw", None, r"0\.raw: .*raw=.WIDTHxHEIGHT"),
        (".", "48x3", r"1\.raw: its 280 bytes are not one frame of 48x3"),
        (".", "48x3:uint16", r"1\.raw: .* cut off"),
        (".", "48x3:uint16:9999", r"0\.raw: .* header of 9999"),
        (".", "48", "not of the form"),
        (".", "48x3:complex64", "The types are"),
        (".", "48x300000", "from 1 to 65536"),
    ],
)
def test_raw_frames_that_do_not_fit(source, raw, message):
    Path("0.raw").write_bytes(bytes(288))
    Path("1.raw").write_bytes(bytes(280))
    with pytest.raises(lpd.LpdError, match=message):
        lpd.read_scan(source, raw=raw, angles=2, photons=1)


def write_mrc(name="tilts.mrc", dtype="f4"):
    with mrcfile.new(name, EXPECTED.swapaxes(0, 1).astype(dtype, "C")) as file:
        file.voxel_size = 12.5, 25, 1
        file.set_extended_header(np.zeros(100, "V1"))
    np.savetxt("tilts.rawtlt", DEGREES, "%7.2f")
    return Path(name)


@pytest.mark.parametrize("dtype", ["<f4", ">f4", "<f2"])
def test_mrc_with_its_angles_and_pixel_size(dtype):
    scan = assert_right(write_mrc(dtype=dtype), 1e-3)
    assert (scan.geometry.detector_spacing, scan.slice_spacing) == (1.25e-6, 2.5e-6)


def test_an_aligned_stack_takes_the_refined_angles_and_an_old_header_is_read():
    path = write_mrc("tilts.ali")
    Path("tilts.rawtlt").rename("tilts.tlt")
    np.savetxt("tilts.rawtlt", DEGREES + 1)
    content = bytearray(path.read_bytes())
    content[208:216] = bytes(8)  # Older microscopes write no `MAP ` and no machine stamp.
    path.write_bytes(content)
    assert_right(path)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda content: content[:500], "cut off within its header"),
        (lambda content: content[:-4], "too small for 30 views of 48x3"),
        (lambda content: struct.pack("<3i", *[2**31 - 1] * 3) + content[12:], "too small for"),
        (lambda content: content[:12] + struct.pack("<i", 77) + content[16:], "mode, 77"),
        (
            lambda content: content[:8] + struct.pack("<i", 29) + content[12:],
            "30 angles.* 29 views",
        ),
    ],
)
def test_a_damaged_mrc_file_is_named(damage, message):
    path = write_mrc()
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(lpd.LpdError, match=f"tilts.*{message}"):
        lpd.read_scan(path)


@pytest.mark.slow
def test_a_random_mrc_header_gives_a_plain_error_or_frames_that_can_be_read():
    path, rng, refused = write_mrc(), np.random.default_rng(0), 0
    whole = path.read_bytes()
    for _ in range(200):
        at = 4 * rng.choice([0, 1, 2, 3, 7, 8, 10, 11, 23, 53])  # the words that are used
        word = struct.pack("<i", rng.choice([0, -1, 1, 6, 12, 101, rng.integers(2**31)]))
        path.write_bytes(whole[:at] + word + whole[at + 4 :])
        try:
            frames = mrc.stack(path)
        except lpd.LpdError as error:
            assert "tilts.mrc" in str(error)
            refused += 1
        else:
            assert frames.data[:, :, :].shape == frames.data.shape
            assert all(0 < size < np.inf for size in frames.geometry.values())
    assert 20 < refused < 150


def write_nxtomo(at_sample, entry="entry0000", flip=False):
    import pint
    from nxtomo import NXtomo
    from nxtomo.utils.transformation import DetYFlipTransformation

    unit, scan = pint.get_application_registry(), NXtomo()
    flat, dark = np.full((1, 3, 48), 40100), np.full((1, 3, 48), 100)
    views = np.rint(4e4 * SHARES + 100)[..., :: -1 if flip else 1]
    detector = scan.instrument.detector
    detector.data = np.concatenate([dark, flat, views, flat, views[:1]]).astype("u2")
    detector.image_key_control = [2, 1, *[0] * 30, 1, -1]  # The last one is for alignment.
    scan.sample.rotation_angle = np.r_[0, 0, DEGREES, 84, -90] * unit.degree
    detector.x_pixel_size = detector.y_pixel_size = 6.5 * unit.micrometer
    if at_sample:
        scan.sample.x_pixel_size = 650 * unit.nanometer
        scan.sample.y_pixel_size = 7e-7 * unit.meter
    detector.transformations.add_transformation(DetYFlipTransformation(flip=flip))
    scan.save("scan.nx", entry)


def test_each_entry_of_an_nxtomo_file_has_its_own_pixel_size_and_flip():
    write_nxtomo(at_sample=True)
    write_nxtomo(at_sample=False, entry="entry0001", flip=True)
    with pytest.raises(lpd.LpdError, match=r"scans entry0000[\w/]*, entry0001[\w/]*\. Name"):
        lpd.read_scan("scan.nx")
    for number, size in enumerate([0.00065, 0.0065]):
        scan = assert_right("scan.nx", key=f"entry000{number}/instrument/detector/data")
        assert scan.geometry.pixel_size == pytest.approx(size)
        assert ("columns are flipped" in " ".join(scan.notes)) == bool(number)


def test_nxtomo_takes_the_pixel_size_at_the_sample():
    write_nxtomo(at_sample=True)
    scan = assert_right("scan.nx")
    assert (scan.geometry.pixel_size, scan.slice_spacing) == pytest.approx((0.00065, 0.0007))
    assert scan.source.frames.flats.views_before.tolist() == [0, 30]
    fan = lpd.read_scan("scan.nx", axis=23.5, source_distance=10, detector_distance=90).geometry
    assert (fan.detector_spacing, fan.pixel_size) == pytest.approx((0.0065, 0.00065))


@pytest.mark.parametrize(
    ("value", "unit", "expected"),
    [
        (6.5, "micrometer", 0.0065),
        (np.full((300, 400), 6.5e-6), "Metres", 0.0065),
        ([0.5], b"millimeter", 0.5),
        (6.5, "\u03bcm", 0.0065),
        (6.5, "pixels", 1),
    ],
)
def test_nxtomo_falls_back_on_the_detectors_pixel_size(value, unit, expected):
    write_nxtomo(at_sample=False)
    with h5py.File("scan.nx", "r+") as file:
        detector = file["entry0000/instrument/detector"]
        del detector["x_pixel_size"]
        detector.create_dataset("x_pixel_size", data=value).attrs["units"] = unit
    scan = assert_right("scan.nx")
    assert scan.geometry.detector_spacing == pytest.approx(expected)
    assert ("is no length" in " ".join(scan.notes)) == (unit == "pixels")
