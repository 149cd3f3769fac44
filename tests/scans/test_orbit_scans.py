"""Helices, laminography and geometry files, from their files to their volumes."""

import json
import struct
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
from orbits import (
    BALL,
    BEADS,
    CELLS,
    MU,
    ROD,
    TURN,
    WHITE,
    as_parallel,
    circle,
    ct_pd_frames,
    error,
    helix,
    integrals,
    is_as_fbp,
    picture,
    write_ct_pd,
    write_frames,
)

import lpd
from lpd import sample
from lpd.inference import slabs
from lpd.inference.solvers import VolumeFbp
from lpd.io.geometry.geometry_file import read_geometry, read_geometry_values, to_radians

CONE = f"--source-distance 100 --detector-distance 100 --detector-spacing 2 --photons {WHITE}"
HELIX = f"{CONE} --angles 0:1435"
DEGREES, RISE = helix(9)
SIZES = 100, 200, 2, 2


@pytest.fixture
def fbp(cli):
    def call(source, flags="", output="out.npy"):
        said = cli("reconstruct", source, output, "--overwrite", "--model", "fbp", *flags.split())
        return np.load(output) if output.endswith(".npy") else None, said

    return call


@pytest.mark.parametrize("sense", [1, -1])
def test_a_helix_and_its_axis(fbp, sense):
    write_frames(integrals(ROD, circle(sense * DEGREES, RISE, aside=-1.6), 12))
    volume, said = fbp("views", f"{CONE} --angles 0:{sense * 1435} --feed 9")
    assert json.loads(Path("out.json").read_text())["axis"] == pytest.approx(21.1, abs=0.15)
    assert "pitch of 0.7" in said and 34 <= len(volume) <= 42 and is_as_fbp(volume, ROD)


@pytest.mark.parametrize(
    ("flags", "advice"),
    [("--feed -9", "--feed 9"), ("--feed 7.2", "--feed 9"), ("--beam cone", "--feed MM")],
)
def test_a_wrong_or_missing_feed_is_told(fbp, flags, advice):
    write_frames(integrals(ROD, circle(DEGREES, RISE), 12))
    assert advice in fbp("views", f"{HELIX} {flags}")[1]


def test_angles_of_one_turn_for_a_helix_of_four_are_told(fbp):
    write_frames(integrals(BEADS, circle(DEGREES, RISE), 12))
    assert "of the data unexplained" in fbp("views", f"{CONE} --angles 288 --feed 9")[1]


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
    assert "its unit or the pixel size is missing" in fbp("scan.nxs")[1]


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
    assert "tilt is the other way" in said and error(volume, BEADS, height=8) < 0.13


def test_a_slanted_detector_with_its_axis_aside(fbp):
    write_frames(integrals(BALL, circle(slant=-15, aside=2), 28))
    volume, said = fbp("views", f"{CONE} --angles 0:355 --slant -15")
    assert json.loads(Path("out.json").read_text())["axis"] == pytest.approx(17.5, abs=0.1)
    assert is_as_fbp(volume, BALL) and "unexplained" not in said


def test_check_ranks_methods_on_a_helix(cli):
    degrees, z = helix(9, turns=4, views=48)
    data = integrals(ROD, circle(degrees, z), 12)
    write_frames(data + np.random.default_rng(0).normal(0, 0.03, data.shape))
    flags = f"{CONE} --angles 0:{degrees[-1]} --feed 9 --bin 2 --model fbp --check"
    assert "of the middle turns" in cli("reconstruct", "views", "out.npy", *flags.split())
    scores = json.loads(Path("out.json").read_text())["check"]
    assert min(scores["general"], scores["TV"]) > scores["FBP"] > 3


@pytest.mark.parametrize("kind", ["cone", "parallel", "curved"])
def test_astras_vectors_as_text(fbp, kind):
    vectors = circle(source=1e5) if kind == "parallel" else circle(z=np.sin(TURN), aside=0.0)
    write_frames(integrals(BALL, vectors, 28, is_curved=kind == "curved"))
    table = (as_parallel(vectors) if kind == "parallel" else vectors).reshape(-1, 12)
    np.savetxt("scan.geom", np.c_[table, [200] * 72] if kind == "curved" else table)
    flags = f"--photons {WHITE} --geometry"
    volume, _ = fbp("views", f"{flags} scan.geom --save-geometry saved.yaml")
    assert is_as_fbp(volume, BALL) and read_geometry(Path("saved.yaml")).beam == "vectors"
    np.testing.assert_array_equal(
        fbp("views", f"{flags} saved.yaml --save-geometry s.txt")[0], volume
    )
    np.testing.assert_allclose(np.loadtxt("s.txt"), np.loadtxt("scan.geom"), atol=1e-9)


def test_vectors_in_the_wrong_order_are_told(fbp):
    vectors = circle(TURN[:50])
    write_frames(integrals(BEADS, vectors, 28))
    np.savetxt("scan.geom", vectors[::-1].reshape(-1, 12))
    said = fbp("views", f"--photons {WHITE} --geometry scan.geom")[1]
    assert "the step to the next cell negated, or with the views in reverse order." in said


@pytest.mark.parametrize(
    "text",
    [
        "# cone_vec\r\n0 -90.5 0 0 90 0 1 0 0 0 0 1.5\r\n\r\n",
        "\ufeffsrcX,srcY,srcZ,dX,dY,dZ,uX,uY,uZ,vX,vY,vZ\n0,-90.5,0,0,90,0,1,0,0,0,0,1.5",
        "0;-90,5;0;0;90;0;1;0;0;0;0;1,5",
        "[[0., -9.05E+01, 0, 0, 90, 0, 1, 0, 0, 0, 0, 1.5]]",
    ],
)
def test_vectors_however_they_are_saved(text):
    Path("v.txt").write_text(text, "utf-8")
    vectors = read_geometry_values(Path("v.txt"))["vectors"]
    assert vectors.tolist() == [[0, -90.5, 0, 0, 90, 0, 1, 0, 0, 0, 0, 1.5]]


def rtk_xml(projections, shared=""):
    near, far = "SourceToIsocenterDistance", "SourceToDetectorDistance"
    views = "".join(
        "<Projection>" + "".join(f"<{k}>{v}</{k}>" for k, v in tags.items()) + "</Projection>\n"
        for tags in projections
    )
    return (
        '<?xml version="1.0"?>\n<!DOCTYPE RTKGEOMETRY>\n<RTKThreeDCircularGeometry version="3">\n'
        f"<{near}>100</{near}><{far}>200</{far}>{shared}\n{views}</RTKThreeDCircularGeometry>"
    )


def test_rtks_xml(fbp):
    write_frames(integrals(BALL, circle(aside=1.5), 28))
    offset = "<ProjectionOffsetX>3</ProjectionOffsetX>"
    Path("g.xml").write_text(rtk_xml([{"GantryAngle": angle} for angle in TURN], offset))
    volume, _ = fbp("views", f"--photons {WHITE} --geometry g.xml --detector-spacing 2 --size 40")
    assert is_as_fbp(volume, BALL)


def test_xml_that_rtk_itself_wrote():
    pytest.importorskip("itk")
    from itk import RTK

    theirs, rng = RTK.ThreeDCircularProjectionGeometry.New(), np.random.default_rng(0)
    for angle in TURN[::9]:
        theirs.AddProjection(100.0, 200.0, angle, *rng.uniform(-9, 9, 6).tolist())
    RTK.write_geometry(theirs, "g.xml")
    sources = read_geometry_values(Path("g.xml"))["vectors"][:, :3]  # Its matrices are checked too.
    expected = np.array([list(theirs.GetSourcePosition(view))[:3] for view in range(8)])
    np.testing.assert_allclose(sources, expected[:, [0, 2, 1]] * [1, -1, 1], atol=1e-6)


ONE_VIEW = rtk_xml([{"GantryAngle": 0}])


@pytest.mark.parametrize(
    ("text", "flags", "cause"),
    [
        ("0 -90 0 0 90 0 1 0 0 0 0 1\n" * 9, "", "72 views, but the geometry has vectors for 9"),
        ("0 -90 0 0 90 0 1 0 0 0 0\n", "", "line 1 has 11 numbers"),
        ("0 -90 0 0 90 0 1 0 0 0 0 1\n0 x", "", "line 2 has 'x'"),
        ("0 -9 0 0 90 0 1 0 0 0 0 1\n" * 72, "--size 40 --pixel-size 1", "source is inside"),
        ("0 -90 0 0 90 0 1 0 0 0 0 1\n" * 72, "--tilt 5", "leave out --tilt"),
        ("0 (90) 0 0 90 0 1 0 0 0 0 1", "", r"has '.90.'. Write a plain number"),
        ("0 -1,200.5 0 0 90 0 1 0 0 0 0 1", "", "no separator of thousands"),
        (ONE_VIEW, "", "no pixel size"),
        (ONE_VIEW[:-9], "", "not whole XML"),
        (ONE_VIEW.replace("Gantry", "Gantri"), "", "line 5 has <GantriAngle>.*GantryAngle"),
        (ONE_VIEW.replace(">0<", ">0,5<"), "", "GantryAngle that is not 1 plain number"),
        (ONE_VIEW.replace("GEOMETRY>", 'GEOMETRY [<!ENTITY a "1">]>'), "", "declares an entity"),
        (ONE_VIEW.replace(">0<", "><Angle>0</Angle><"), "", "limit of 3 deep"),
        (rtk_xml([{"Angle": 9, "Matrix": "-200 0 0 0 0 -200 0 0 0 0 1 -100"}]), "", "Matrix of"),
        pytest.param(rtk_xml([{}] * 65537), "", "limit of 65536 projections", id="long"),
        pytest.param(ONE_VIEW + " " * 2**25, "", "limit of 32 MiB", id="large"),
    ],
)
def test_bad_geometry_files_are_refused(fbp, text, flags, cause):
    np.save("scan.npy", integrals(BALL, circle(), 4))
    Path("g.txt").write_text(text)
    with pytest.raises(SystemExit, match=cause):
        fbp("scan.npy", f"--geometry g.txt {flags}")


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


def mayo(feed=9, changes=None, views=288):
    angles, z = np.radians(100 - DEGREES[:views]), helix(feed)[1][:views]
    spots = np.outer(np.arange(views) % 2, [0.01, -1.5, 4]) + np.array([0, -1, 0])
    frames = ct_pd_frames(ROD, angles, z, spots, 21.625, SIZES, (CELLS, 12))
    write_ct_pd("mayo", frames, angles, z - 300, spots, 21.625, SIZES, changes)


@pytest.mark.parametrize("feed", [9, -12])
def test_mayos_projections_give_hounsfield_units_in_the_patients_place(fbp, feed):
    mayo(feed)
    volume, _ = fbp("mayo", "--water auto --size 40 --pixel-size 1")
    assert is_as_fbp((volume / 1000 + 1) * MU, ROD, height=16)
    origin = json.loads(Path("out.json").read_text())["origin"]
    assert origin == pytest.approx([-19.5, 19.5, -300 - (len(volume) - 1) / 2], abs=1e-3)


def test_the_projector_follows_mayos_flying_spot():
    mayo()
    with lpd.read_scan("mayo", size=40, pixel_size=1) as scan:
        g = scan.geometry.replace(image_shape=(64, 40, 40))
        assert relative_error(lpd.RayTransform(g)(picture(ROD, g.image_shape)), scan[:]) < 0.022
        np.testing.assert_array_equal(scan[2:4, 100:200], scan[:][2:4, 100:200])


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({0x70311002: None}, r"lacks the tag .7031,1002., the view's place along the axis"),
        ({0x7033100C: None}, "focal spot's shift along the axis"),
        ({0x70311033: struct.pack("<f", 3)}, "central column and row, is damaged"),
        ({0x7029100B: b"SPHERICAL "}, "its detector is SPHERICAL"),
        ({0x70391009: b"NO"}, "no logarithm"),
        ({0x70291011: struct.pack("<H", 41)}, "41 columns"),
    ],
)
def test_damaged_projections_are_refused(fbp, changes, cause):
    mayo(changes=changes, views=8)
    with pytest.raises(SystemExit, match=cause):
        fbp("mayo")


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
        assert mrc.header.origin.tolist() == (1e7 * x, -1e7 * y, 1e7 * z)
    assert nibabel.load("out.nii").affine[:3, 3].tolist() == [-x, y, z]
    with tifffile.TiffFile("out.tif") as file:
        assert [file.imagej_metadata[f"{axis}origin"] for axis in "xyz"] == [-x, y, -z]
    image = json.loads(Path("out.zarr/.zattrs").read_text())["multiscales"][0]
    assert image["coordinateTransformations"][1]["translation"] == [z, -y, x]
    assert pydicom.dcmread(min(Path("out.dcm").iterdir())).ImagePositionPatient == [x, -y, z]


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
