"""Helices and laminography, from their files to their volumes."""

import json
from pathlib import Path

import h5py
import mrcfile
import nibabel
import numpy as np
import pydicom
import pytest
import tifffile
import zarr
from helpers import relative_error
from orbit_files import write_frames
from orbits import (
    BALL,
    BEADS,
    CELLS,
    MU,
    ROD,
    TURN,
    WHITE,
    circle,
    error,
    helix,
    integrals,
    is_as_fbp,
    picture,
)

import lpd
from lpd import sample
from lpd.ct.geometry_files.geometry_file import to_radians
from lpd.ct.inference import slabs
from lpd.ct.inference.solvers import VolumeFbp

CONE = f"--source-distance 100 --detector-distance 100 --detector-spacing 2 --photons {WHITE}"
HELIX = f"{CONE} --angles 0:1435"
DEGREES, RISE = helix(9)


@pytest.mark.slow
@pytest.mark.parametrize("sense", [1, -1])
def test_a_helix_and_its_axis(fbp, sense):
    write_frames(integrals(ROD, circle(sense * DEGREES, RISE, aside=-1.6), 12))
    volume, said = fbp("views", f"{CONE} --angles 0:{sense * 1435} --feed 9")
    assert json.loads(Path("out.json").read_text())["axis"] == pytest.approx(21.1, abs=0.15)
    assert "pitch of 0.7" in said and 34 <= len(volume) <= 42 and is_as_fbp(volume, ROD)


@pytest.mark.slow
@pytest.mark.parametrize("flags", ["--feed -9", "--feed 7.2", "--beam cone"])
def test_a_wrong_or_missing_feed_is_told(fbp, flags):
    write_frames(integrals(ROD, circle(DEGREES, RISE), 12))
    with pytest.raises(SystemExit) as stop:
        fbp("views", f"{HELIX} {flags}")
    assert float(str(stop.value).split()[-1]) == pytest.approx(9, rel=0.02)


@pytest.mark.slow
def test_angles_of_one_turn_for_a_helix_of_four_are_told(fbp):
    write_frames(integrals(BEADS, circle(DEGREES, RISE), 12))
    with pytest.raises(SystemExit, match="Check the angles"):
        fbp("views", f"{CONE} --angles 288 --feed 9")


@pytest.mark.slow
def test_a_long_scan_is_read_in_turns_with_its_repairs(fbp, monkeypatch):
    degrees, z = helix(9, turns=8)
    data = integrals(ROD, circle(degrees, z), 12)
    clean, flicker = data.copy(), np.random.default_rng(0).uniform(0, 0.2, (len(z), 1))
    data += flicker
    data[:, 300], data[5, :, 9], data[3, [20, 500], 22] = 20, 20, -0.2
    write_frames(data)
    flags = f"{CONE} --angles 0:{degrees[-1]} --feed 9 --flux air"
    whole, said = fbp("views", flags)
    assert "1 view with no beam (blocked or blank): 300" in said and "1 dead or stuck cell" in said
    assert "Replaced 2 readings" in said
    g = lpd.ConeBeam(whole.shape, 1, np.radians(degrees), (12, CELLS), 2, 100, 100, feed=9)
    assert relative_error(whole, lpd.fbp(clean, g)) < 0.02

    views, read = [], slabs.read
    monkeypatch.setattr(slabs, "read", lambda scan, s: views.append(len(s.views)) or read(scan, s))
    monkeypatch.setattr(VolumeFbp, "usual_thickness", lambda _: 8)
    in_slabs, said = fbp("views", flags)
    assert max(views) < len(z) / 2 and "Replaced 2 readings" in said
    assert relative_error(in_slabs, whole) < 2e-3


@pytest.mark.slow
def test_an_iterative_method_on_a_helix_in_slabs_that_resume(cli, monkeypatch):
    degrees, z = helix(9, turns=8, views=36)
    write_frames(integrals(ROD, circle(degrees, z), 12))
    flags = f"{CONE} --angles 0:{degrees[-1]} --feed 9 --axis 19.5 --model cgls --iterations 12"
    line = "reconstruct", "views", "out.zarr", *flags.split(), "--memory", 0.008
    solved, solve = [], slabs.Work.solve

    def stopping(work, slab, rows):
        if not isinstance(work.solver, VolumeFbp):  # That is for the page.
            solved.append(slab)
        return solve(work, slab, rows) if len(solved) != 2 else 1 / 0

    monkeypatch.setattr(slabs.Work, "solve", stopping)
    with pytest.raises(ZeroDivisionError):
        cli(*line)
    assert "Going on" in cli(*line) and max(len(slab.views) for slab in solved) < 0.7 * len(z)
    cli("reconstruct", "views", "whole.npy", *flags.split())
    at_once = error(np.load("whole.npy"), ROD, height=30)
    assert error(zarr.open_array("out.zarr/0")[:], ROD, height=30) < 1.1 * at_once < 0.07


def write_nxtomo(data, moves, unit="mm"):
    with h5py.File("scan.nxs", "w") as file:
        frames = np.concatenate([0 * data[:, :1], data], 1).swapaxes(0, 1)
        file["entry/instrument/detector/data"] = WHITE * np.exp(-frames)
        file["entry/instrument/detector/image_key"] = np.r_[1, 0 * DEGREES].astype(int)
        file["entry/instrument/detector/x_pixel_size"] = 1.0
        file["entry/instrument/detector/x_pixel_size"].attrs["units"] = "mm"
        for name, values in {"rotation_angle": DEGREES % 360, **moves}.items():
            file[f"entry/sample/{name}"] = np.r_[values[0], values]
            file[f"entry/sample/{name}"].attrs["units"] = "degree" if "angle" in name else unit


@pytest.mark.parametrize(
    ("name", "scale", "unit", "in_steps"), [("y", 1, "mm", True), ("z", -1e3, "um", False)]
)
def test_nxtomos_stage_makes_a_helix_or_a_stack_of_scans(fbp, name, scale, unit, in_steps):
    z = RISE.reshape(4, -1).mean(1).repeat(72) if in_steps else RISE
    data = integrals(ROD, circle(DEGREES, z, source=1e5), 12)
    write_nxtomo(data, {f"{name}_translation": scale * (z + 50)}, unit)
    volume, said = fbp("scan.nxs")
    assert len(volume) > 34 and is_as_fbp(volume, ROD) and ("other way" in said) == (scale < 0)


def test_a_stage_that_moves_in_an_unknown_unit_is_not_passed_over(fbp):
    write_nxtomo(integrals(ROD, circle(DEGREES, RISE, source=1e5), 12), {"y_translation": RISE}, "")
    with pytest.raises(SystemExit, match="--feed 9"):
        fbp("scan.nxs")


@pytest.mark.slow
@pytest.mark.parametrize("orbit", ["helix", "laminography"])
def test_the_samples_reconstruct_with_the_command_that_is_printed(cli, orbit):
    command = cli("sample", "scan", "--orbit", orbit).split("Next: lpd ")[1].split()
    cli(*command, "--model", "tv", "--weight", 0.02, "--iterations", 10, "--bin", 2)
    volume = tifffile.imread("volume.tif")
    truth = picture(sample.SAMPLES[orbit].ellipsoids(), volume.shape, size=0.4) / MU
    assert np.corrcoef(volume.ravel(), truth.ravel())[0, 1] > 0.8
    assert json.loads(Path("volume.json").read_text())["axis"] == pytest.approx(50.2, abs=0.3)
    said = cli("inspect", "scan", *command[3:], "--output", "scan.html")
    assert ("rises 4 mm a turn" if orbit == "helix" else "tilted by 30 degrees") in said
    assert Path("scan.html").read_text().count("--axis 4") >= 2


@pytest.mark.slow
def test_nikons_helix_needs_a_feed_and_its_tilt_may_have_either_sign(fbp):
    Path("helix").mkdir()
    Path("helix/a.xtekhelixct").write_text(sample.settings(sample.SAMPLES["helix"]))
    with pytest.raises(SystemExit, match=r"helix .its Pitch is 4.0.*--feed"):
        fbp("helix")
    write_frames(integrals(BEADS, circle(-TURN, tilt=-25), 28), "scan/a_{:04}.tif")
    Path("scan/a.xtekct").write_text(
        "[XTekCT]\nName=a\nInputSeparator=_\nSrcToObject=100\nSrcToDetector=200\nObjectTilt=25\n"
        "DetectorPixelsX=40\nDetectorPixelsY=28\nDetectorPixelSizeX=2\nProjections=72\n"
        f"AngularStep=5\nWhiteLevel={WHITE}\n"
    )
    volume, said = fbp("scan")
    assert "other sign of the tilt" in said and error(volume, BEADS, height=8) < 0.13


@pytest.mark.slow
def test_a_slanted_detector_with_its_axis_aside(fbp):
    write_frames(integrals(BALL, circle(slant=-15, aside=2), 28))
    volume, said = fbp("views", f"{CONE} --angles 0:355 --slant -15")
    assert json.loads(Path("out.json").read_text())["axis"] == pytest.approx(17.5, abs=0.1)
    assert is_as_fbp(volume, BALL) and "unexplained" not in said


@pytest.mark.slow
def test_check_ranks_methods_on_a_helix(cli):
    degrees, z = helix(9, turns=4, views=48)
    data = integrals(ROD, circle(degrees, z), 12)
    write_frames(data + np.random.default_rng(0).normal(0, 0.03, data.shape))
    flags = f"{CONE} --angles 0:{degrees[-1]} --feed 9 --bin 2 --model fbp --check"
    assert "of the middle turns" in cli("reconstruct", "views", "out.npy", *flags.split())
    scores = json.loads(Path("out.json").read_text())["check"]
    assert min(scores["general"], scores["TV"]) > scores["FBP"] > 3


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--feed 30", "too steeply.*only 1[45]. of the 180 degrees"),
        ("--feed 9 --metal auto", "--metal works only for a circle"),
        ("--feed 9 --roll auto", "--roll auto works only for a circle"),
        ("--feed 9 --centre 1", "--centre must be X,Y"),
        ("--feed 9 --water auto", "the files do not say"),
        ("--centre 1,2,3", "takes a z only for a cone"),
    ],
)
def test_bad_flags_are_refused(fbp, flags, cause):
    write_frames(integrals(ROD, circle(DEGREES, RISE), 12))
    with pytest.raises(SystemExit, match=cause):
        fbp("views", f"{HELIX} {flags}")


@pytest.mark.slow
def test_outputs_carry_the_origin_of_a_region(fbp):
    write_frames(integrals(BALL, circle(), 28))
    flags = (
        f"{CONE} --beam cone --angles 0:355 --size 12 --pixel-size 1 --centre 6,4,2 --slices 10:18"
    )
    volume, _ = fbp("views", flags)
    assert is_as_fbp(volume, BALL, (6, 4, 2))
    x, y, z = 0.5, 9.5, -1.5
    for name in ("out.h5", "out.nii", "out.mrc", "out.tif", "out.zarr", "out.dcm/"):
        fbp("views", flags, name)
    with h5py.File("out.h5") as file, mrcfile.open("out.mrc") as mrc:
        assert file["image"].attrs["origin_mm"].tolist() == [x, y, z]
        assert mrc.header.origin.tolist() == (1e7 * x, 1e7 * (y - len(mrc.data[0]) + 1), 1e7 * z)
    assert nibabel.load("out.nii").affine[:3, 3].tolist() == [-x, y, -z]
    with tifffile.TiffFile("out.tif") as file:
        assert [file.imagej_metadata[f"{axis}origin"] for axis in "xyz"] == [-x, y, -z]
    image = json.loads(Path("out.zarr/.zattrs").read_text())["multiscales"][0]
    assert image["coordinateTransformations"][1]["translation"] == [z, -y, x]
    assert pydicom.dcmread(min(Path("out.dcm").iterdir())).ImagePositionPatient == [x, -y, -z]


@pytest.mark.parametrize("kind", ["vectors", "helix", "subclass"])
def test_a_stated_geometry_passes_through_untouched(kind):
    class Shaky(lpd.ParallelBeam):
        def vectors(self):
            return super().vectors() + np.outer(np.sin(5 * self.angles), [0, 0, 1, 1, 0, 0])

    g = {
        "vectors": lpd.VectorBeam((9, 30, 31), 1.1, circle(z=3), (12, CELLS), centre=(1, 2, 3)),
        "helix": lpd.ConeBeam((9, 30, 31), 1, np.radians(DEGREES), (12, 40), 2, 99, 80, feed=7),
        "subclass": Shaky((30, 31), 1, np.linspace(0, np.pi, 50), 45, 1, centre=(1, 0)),
    }[kind]
    data = lpd.RayTransform(g)(picture(BALL, (1, *g.image_shape)[-3:])).numpy()
    np.save("scan.npy", data[0] if kind == "subclass" else data)
    with lpd.read_scan("scan.npy", geometry=g, input="line-integrals") as scan:
        assert scan.geometry is g
        np.testing.assert_allclose(scan[:], data, atol=1e-6)


def test_several_turns_in_radians_are_not_taken_for_a_few_degrees():
    turns = np.linspace(0, 6 * np.pi, 300, endpoint=False)
    np.testing.assert_array_equal(to_radians(turns, None, ""), turns)
    assert to_radians(np.arange(-10, 10.1, 0.2), None, "")[0] == np.radians(-10)
    with pytest.raises(lpd.LpdError, match="degrees or radians"):
        to_radians(1.07 * turns, None, "")
