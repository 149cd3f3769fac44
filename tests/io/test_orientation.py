"""An object with a left and a right keeps them, from every reader to every file that has them."""

import json
from pathlib import Path

import h5py
import mrcfile
import nibabel
import numpy as np
import pydicom
import pytest
from ole_file import write_ole
from orbit_files import write_ct_pd, write_frames
from orbits import MU, WHITE, along, circle, ct_pd_frames, helix
from scipy import ndimage
from scipy.spatial.transform import Rotation

PLACES = np.array([[0, 0, 0], [11, 0, 0], [0, 11, 0], [-7, -7, 6]], float)
BALLS = [(1, *place, r, r, r) for place, r in zip(PLACES, (2.2, 2.8, 3.4, 4), strict=True)]
DEGREES = np.arange(48) * 7.5
ROWS, CELLS = 28, 40


def views_along(vectors, balls=BALLS):
    """(views, rows, cells), from ASTRA's cone_vec."""
    row, cell = (
        each[..., None] for each in np.ix_(np.arange(ROWS) - 13.5, np.arange(CELLS) - 19.5)
    )
    return np.float32([along(balls, s, d + cell * u + row * v) for s, d, u, v in vectors])


def turning_stage(degrees, columns, rows, source=100.0):
    """A beam along +y, and a sample that turns anticlockwise about +z, as CIL and NeXus have it."""
    still = np.array([[0, -source, 0], [0, source, 0], [2 * columns, 0, 0], [0, 0, 2 * rows]])
    return [Rotation.from_euler("z", -angle, degrees=True).apply(still) for angle in degrees]


def balls_in(output):
    """Their middles in the file's own right-handed frame, from the smallest on."""
    if output.endswith(".mrc"):
        with mrcfile.open(output) as file:
            volume, matrix = file.data.T, np.diag([*file.voxel_size.item(), 1e7]) / 1e7
            matrix[:3, 3] = np.array(file.header.origin.item()) / 1e7
    elif ".nii" in output:
        image = nibabel.load(output)
        assert np.allclose(image.get_qform(), image.get_sform(), atol=1e-4)
        volume, matrix = image.get_fdata(), np.diag([-1, -1, 1, 1]) @ image.affine
    else:
        files = [pydicom.dcmread(path) for path in sorted(Path(output).iterdir())]
        first, second = (np.array(file.ImagePositionPatient) for file in files[:2])
        across, down = np.reshape(files[0].ImageOrientationPatient, (2, 3))
        size = float(files[0].PixelSpacing[0])
        matrix = np.c_[second - first, size * down, size * across, first]
        volume = np.float32([file.pixel_array for file in files])
    labels, count = ndimage.label(volume > 0.4 * volume.max() + 0.6 * np.median(volume))
    found = sorted((np.argwhere(labels == n + 1) for n in range(count)), key=len)[-4:]
    return np.array([(matrix @ [*voxels.mean(0), 1])[:3] for voxels in found])


def handedness(output):
    """1 if the balls are those of PLACES after a rotation, and -1 for their mirror image."""
    ours, true = (np.linalg.det(points[1:] - points[0]) for points in (balls_in(output), PLACES))
    return pytest.approx(ours / true, abs=0.15)


def write_vectors():
    np.savetxt("vectors.txt", circle(DEGREES).reshape(-1, 12))
    np.save("scan.npy", views_along(circle(DEGREES)))
    return "--geometry vectors.txt --layout asd --input line-integrals"


@pytest.mark.parametrize("output", ["out.nii", "out.nii.gz", "out.dcm", "out.mrc"])
@pytest.mark.parametrize(("more", "sign"), [("", 1), ("--slices ::-1", 1), ("--mirror", -1)])
def test_stated_vectors(fbp, output, more, sign):
    fbp("scan.npy", f"{write_vectors()} {more}", output)
    assert handedness(output) == sign


def test_an_mrc_file_has_lpds_own_coordinates(fbp):
    fbp("scan.npy", f"{write_vectors()} --centre 2,3,1", "out.mrc")
    np.testing.assert_allclose(balls_in("out.mrc"), PLACES, atol=0.4)


def test_the_record_places_a_plain_array_and_says_what_is_not_known(fbp):
    fbp("scan.npy", write_vectors())
    fbp("scan.npy", write_vectors(), "out.nii")
    stated = json.loads(Path("out.json").read_text())
    assert "vectors" in stated["handedness"]
    assert np.allclose(
        stated["voxel_to_lps"], nibabel.load("out.nii").affine[:3] * [[-1], [-1], [1]]
    )
    flags = "--angles 0:352.5 --layout asd --input line-integrals --beam cone --detector-spacing 2"
    said = fbp("scan.npy", f"{flags} --source-distance 50 --detector-distance 50", "plain.nii")[1]
    assert "--mirror" in said
    assert json.loads(Path("plain.json").read_text())["handedness"].startswith("unknown")


def test_a_nikon_folder_as_cil_reads_it(fbp):
    # CIL: the panel's origin is at the top right, and the angles are 180 - InitialAngle - n step.
    write_frames(views_along(turning_stage(180 - 30 - DEGREES, -1, -1)).swapaxes(0, 1))
    Path("views/p.xtekct").write_text(
        "[XTekCT]\nName=p\nInputSeparator=_\nSrcToObject=100\nSrcToDetector=200\n"
        f"DetectorPixelsX={CELLS}\nDetectorPixelsY={ROWS}\nDetectorPixelSizeX=2\n"
        f"WhiteLevel={WHITE}\nProjections=48\nInitialAngle=30\nAngularStep=7.5\n"
    )
    fbp("views", output="out.nii")
    np.testing.assert_allclose(balls_in("out.nii"), PLACES, atol=0.4)


@pytest.mark.parametrize("is_cone", [True, False])
def test_a_zeiss_file_as_cil_reads_it(fbp, is_cone):
    # CIL: the panel's origin is at the bottom left, and the angles are the file's.
    views = views_along(turning_stage(DEGREES, 1, 1, 100 if is_cone else 1e5))
    whole = {"ImageWidth": CELLS, "ImageHeight": ROWS, "DataType": 5, "NoOfImages": 48}
    whole["XrayGeometry"] = 1 if is_cone else 2
    real = {"PixelSize": 1000, "Angles": DEGREES}
    real |= {"StoRADistance": [-100] * 48, "DtoRADistance": [100] * 48}
    info = {key: np.int32(value).tobytes() for key, value in whole.items()}
    info |= {key: np.float32(value).tobytes() for key, value in real.items()}
    counts = np.uint16(WHITE * np.exp(-views))
    images = {f"Image{n}": frame.tobytes() for n, frame in enumerate(counts, 1)}
    write_ole("scan.txrm", {"ImageInfo": info, "ImageData1": images})
    fbp("scan.txrm", f"--photons {WHITE}", "out.nii")
    assert handedness("out.nii") == 1


@pytest.mark.parametrize("flips", ["", "x", "y", "xy"])
def test_nxtomo_with_its_flips(fbp, flips):
    # Unflipped, a frame is as seen from the source, with its first row on top.
    signs = (-1 if "x" in flips else 1), (1 if "y" in flips else -1)
    views = WHITE * np.exp(-views_along(turning_stage(DEGREES, *signs, 1e5)))
    with h5py.File("scan.nxs", "w") as file:
        detector = file.create_group("entry/instrument/detector")
        detector["data"] = np.r_[np.full((1, ROWS, CELLS), WHITE, "f"), views]
        detector["image_key"] = [1] + [0] * 48
        detector["x_flipped"], detector["y_flipped"] = "x" in flips, "y" in flips
        file["entry/sample/rotation_angle"] = np.r_[0, DEGREES]
    fbp("scan.nxs", output="out.nii")
    # Up stays up. Seen from the source, x is to the right.
    np.testing.assert_allclose(balls_in("out.nii"), PLACES, atol=0.4)


@pytest.mark.parametrize("output", ["out.mrc", "out.nii"])
def test_a_tilt_series_keeps_its_hand(fbp, output):
    y, x = np.mgrid[:40, :40] - 19.5
    views = []
    for turn in Rotation.from_euler("y", DEGREES[:24, None], degrees=True):
        seen = zip(turn.apply(PLACES), BALLS, strict=True)
        chords = (ball[-1] ** 2 - (x - p[0]) ** 2 - (y - p[1]) ** 2 for p, ball in seen)
        views.append(MU * sum(2 * np.sqrt(chord.clip(0)) for chord in chords))
    mrcfile.write("tilts.mrc", np.float32(views), voxel_size=1e7)
    np.savetxt("tilts.rawtlt", DEGREES[:24])
    fbp("tilts.mrc", "--input line-integrals", output)
    assert handedness(output) == 1


@pytest.mark.parametrize("feed", [12, -12])
def test_mayos_projections_are_in_the_patients_frame(fbp, feed):
    degrees, z = helix(feed, turns=3, views=48)
    angles, spots, sizes = np.radians(100 - degrees), np.zeros((len(z), 3)), (100, 200, 2, 2)
    frames = ct_pd_frames(BALLS, angles, z, spots, 21.625, sizes, (CELLS, 14))
    write_ct_pd("mayo", frames, angles, z - 300, spots, 21.625, sizes)
    fbp("mayo", "--size 40 --pixel-size 1", "out.dcm")
    np.testing.assert_allclose(balls_in("out.dcm"), PLACES - [0, 0, 300], atol=0.5)
