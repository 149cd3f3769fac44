import os
from pathlib import Path

import fabio
import h5py
import mrcfile
import numpy as np
import pydicom
import pytest
from helpers import ellipsoids, relative_error
from ole_file import write_ole
from PIL import Image
from scipy.ndimage import rotate

import lpd

CONE = lpd.ConeBeam(
    (20, 28, 28), 0.5, np.radians(np.arange(-180, 180, 9.0)), (24, 36), 1.5, 60, 120
)
VOLUME, INTEGRALS = (0.1 * each.numpy() for each in ellipsoids(CONE))
COUNTS = np.rint(3e4 * np.exp(-INTEGRALS)).astype("<u2").swapaxes(0, 1)
STATED = {"angles": "-180:171", "photons": 3e4, "axis": 17.5, "roll": 0}


def write_txrm(frames=COUNTS, shifts=None, **changes):
    def whole(value):
        return np.int32(value).tobytes()

    def floats(values):
        return np.float32(values).tobytes()

    info = {"ImageWidth": whole(36), "ImageHeight": whole(24), "DataType": whole(5)}
    info |= {"NoOfImages": whole(50), "ImagesTaken": whole(40), "XrayGeometry": whole(1)}
    info |= {"PixelSize": floats(500), "Angles": floats(np.degrees(CONE.angles))}
    info |= {"StoRADistance": floats([-60] * 40), "DtoRADistance": floats([120] * 40)}
    storages = {
        "ImageInfo": info | changes,
        "ImageData1": {f"Image{n}": frame.tobytes() for n, frame in enumerate(frames, 1)},
        "ReferenceData": {"DataType": whole(10), "Image": floats(np.full((24, 36), 3e4))},
        "ConfigureBackup": {"Password": b"opensesame"},
    }
    if shifts is not None:
        storages["Alignment"] = {"Y-Shifts": floats(shifts[:, 0]), "X-Shifts": floats(shifts[:, 1])}
    write_ole("scan.txrm", storages)


def test_a_zeiss_file_needs_no_flags_and_keeps_its_password(cli):
    shifts = np.random.default_rng(0).integers(-1, 2, (40, 2))
    moved = [np.roll(frame, -shift, (0, 1)) for frame, shift in zip(COUNTS, shifts, strict=True)]
    write_txrm(moved, shifts)
    scan = lpd.read_scan(".")
    assert (scan.geometry.detector_spacing, scan.geometry.source_distance) == (1.5, 60)
    assert relative_error(scan[:], INTEGRALS) < 0.01
    cli("reconstruct", "scan.txrm", "out.npy", "--model", "fbp", "--size", 28, "--pixel-size", 0.5)
    cli("inspect", "scan.txrm", "--output", "scan.html")
    assert relative_error(np.load("out.npy")[2:-2], VOLUME) < 0.25
    assert not any(
        "opensesame" in Path(name).read_text() for name in ("out.json", "out.html", "scan.html")
    )


def test_a_zeiss_file_that_cannot_be_used_says_why():
    ones = np.ones(40, "f").tobytes()
    write_txrm(StoRADistance=ones, DtoRADistance=ones)
    with pytest.raises(lpd.LpdError, match="distances are dummies"):
        lpd.read_scan("scan.txrm")
    assert lpd.read_scan("scan.txrm", beam="parallel").geometry.detector_spacing == 0.5
    write_txrm(COUNTS[:-1])
    with pytest.raises(lpd.LpdError, match="lacks ImageData1/Image40"):
        lpd.read_scan("scan.txrm")
    write_txrm()
    os.truncate("scan.txrm", 30000)
    with pytest.raises(lpd.LpdError, match=r"scan\.txrm"):
        lpd.read_scan("scan.txrm")


def write_dicom(path, frame, number, **more):
    image = pydicom.Dataset()
    image.SOPClassUID, image.InstanceNumber = (
        pydicom.uid.DigitalXRayImageStorageForProcessing,
        number,
    )
    image.RescaleSlope, image.RescaleIntercept = 1, -100
    image.set_pixel_data(frame + 100, "MONOCHROME2", 16)
    image.update(more)
    image.save_as(path, enforce_file_format=True)


def write_frame(ending, number, frame):
    path = f"views/p_{number:03}.{ending}"
    if ending == "edf":
        fabio.edfimage.EdfImage(frame).write(path)
    elif ending == "h5":
        with h5py.File(path, "w") as file:
            file["entry/image"], file["entry/exposure"] = frame, 0.1
    else:  # named in another order than they were taken
        write_dicom(f"views/p_{number * 7 % 40:03}.dcm", frame, number + 1)


@pytest.mark.parametrize("ending", ["edf", "h5", "dcm"])
def test_a_folder_with_a_file_a_frame(ending):
    Path("views").mkdir()
    for number, frame in enumerate(COUNTS):
        write_frame(ending, number, frame)
    Image.fromarray(np.zeros((9, 9), "u1")).save("views/preview.png")
    np.testing.assert_allclose(lpd.read_scan("views", **STATED)[:], INTEGRALS, atol=2e-4)
    os.truncate(path := f"views/p_005.{ending}", Path(path).stat().st_size - 900)
    with pytest.raises(lpd.LpdError, match="p_005"):
        lpd.read_scan("views", **STATED)


def test_jpeg_frames_come_with_a_word_on_their_losses():
    for number, frame in enumerate(COUNTS):
        Image.fromarray((frame / 125).astype("u1")).save(f"p_{number}.jpg", quality=98)
    scan = lpd.read_scan(".", **STATED | {"photons": 240})
    assert relative_error(scan[:], INTEGRALS) < 0.03 and "lost detail" in str(scan.notes)


def test_reconstructed_slices_are_no_views():
    slices = {"Modality": "CT", "ImageType": ["ORIGINAL", "PRIMARY", "AXIAL"]}
    for number, frame in enumerate(COUNTS[:9]):
        write_dicom(f"{number}.dcm", frame, number, ImagePositionPatient=[0, 0, number], **slices)
    with pytest.raises(lpd.LpdError, match=r"reconstructed CT slice.*lpd prepare"):
        lpd.read_scan(".", **STATED)


@pytest.mark.parametrize(("stated", "actual"), [(85.3, 85.3), (-84, 84), (12, -12)])
def test_an_mdoc_gives_the_tilts_and_the_axis_whichever_its_sign(stated, actual):
    degrees = np.arange(-60.0, 61, 6)
    z, x = np.ogrid[-23.5:24, -23.5:24]
    views = [
        sum(
            np.exp(-((x - r * np.cos(a + turn)) ** 2 + (z - h) ** 2) / 8)
            for r, turn, h in [(12, 0, -9), (9, 2, 8)]
        )
        for a in np.radians(degrees)
    ]
    mrcfile.write("tilts.mrc", rotate(np.float32(views), actual, (1, 2), reshape=False))
    tilts = "".join(f"[ZValue = {n}]\r\nTiltAngle = {d}\r\n" for n, d in enumerate(degrees))
    Path("tilts.mrc.mdoc").write_text(f"[T = Tilt axis angle = {stated}, binning = 1]\r\n{tilts}")
    scan = lpd.read_scan("tilts.mrc", input="line-integrals")
    np.testing.assert_allclose(scan.geometry.angles, np.radians(degrees))
    assert relative_error(scan[:].swapaxes(0, 1), views) < 0.06


def test_a_stacks_rows_are_binned():
    np.save("scan.npy", INTEGRALS)
    flags = {"angles": "-180:171", "layout": "sad", "input": "line-integrals", "axis": 17.5}
    scan = lpd.read_scan("scan.npy", bin_rows=5, detector_spacing=0.3, **flags)
    np.testing.assert_allclose(scan[:], INTEGRALS[:20].reshape(4, 5, 40, 36).mean(1), atol=1e-6)
    assert scan.slice_spacing == pytest.approx(1.5)


def test_a_range_of_views_keeps_their_angles_and_names_a_blocked_one_by_its_own_number():
    counts = COUNTS.copy()
    counts[14] = 0
    np.save("scan.npy", counts)
    scan = lpd.read_scan("scan.npy", layout="asd", view_range="10:30", **STATED)
    kept = np.r_[10:14, 15:30]
    np.testing.assert_allclose(scan[:], INTEGRALS[:, kept], atol=2e-4)
    np.testing.assert_allclose(scan.geometry.angles, CONE.angles[kept])
    assert "(blocked or blank): 14." in str(scan.notes)
    with pytest.raises(lpd.LpdError, match="within the scan's 40 views"):
        lpd.read_scan("scan.npy", layout="asd", view_range="30:50", **STATED)


def test_nikons_helical_folder_is_refused_by_name():
    Path("part.xtekhelixct").write_text("[XTekHelixCT]\nName=part\nPitch=18\n")
    for number, frame in enumerate(COUNTS, 1):
        Image.fromarray(frame).save(f"part_{number:04}.tif")
    for source in (".", "part.xtekhelixct"):
        with pytest.raises(lpd.LpdError, match="helical"):
            lpd.read_scan(source, **STATED)
