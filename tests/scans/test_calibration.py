"""The geometry that is found in the data must be the one that made them."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import tifffile
from helpers import relative_error
from lab_scans import (
    CONE,
    HALF,
    PART,
    ROD,
    SHORT,
    TURN,
    WHITE,
    error,
    jitter,
    noisy,
    opened,
    refused,
    suggested,
    views,
)

import lpd
from lpd.ct.geometry_files.shifts_file import read_shifts
from lpd.ct.scans.frames.alignment import Alignment
from lpd.ct.scans.steps import Axis

FLAWLESS = views()


@pytest.mark.parametrize("seed", range(9))
def test_orientation_direction_axis_and_roll_are_found_together(seed):
    rng = np.random.default_rng(seed)
    degrees, cone = [(TURN, True), (SHORT, True), (HALF, False)][seed % 3]
    axis, roll = rng.uniform(28, 35), rng.choice([-1, 1]) * rng.uniform(1.5, 4)
    sign = rng.choice([-1, 1]) if cone else 1
    data = noisy(views([PART, ROD][seed // 5], sign * degrees, axis, roll, cone=cone), 20000)
    scan = opened(data.swapaxes(1, 2) if seed % 2 else data, degrees, cone, direction="auto")
    record = scan.record()
    assert ('layout="ads"' in " ".join(scan.notes)) == seed % 2
    np.testing.assert_allclose(np.degrees(scan.geometry.angles), sign * degrees)
    assert record["axis"] == pytest.approx(axis, abs=0.15)
    assert record["roll"] == pytest.approx(roll, abs=0.25)


@pytest.mark.parametrize("roll", ["auto", -4])
def test_a_roll_moves_rows_as_well_as_columns(roll):
    plates = [(0.06, (22, 0, z), (5, 5, 2)) for z in (-9, 0, 9)] + [(0.02, (-3, 2, 0), (9, 7, 1e4))]
    rolled, upright = views(plates, roll=-4), views(plates)
    assert error(opened(rolled, roll=roll), upright) < relative_error(rolled, upright) / 4


def test_beside_a_stated_axis_a_roll_is_undone_and_a_wrong_one_stops():
    rolled = views(roll=2)
    scan = opened(rolled, axis=31.5)
    assert scan.record()["roll"] == pytest.approx(2, abs=0.1)
    assert float(refused(rolled, roll=-2).removeprefix("--roll ")) == pytest.approx(2, abs=0.1)
    assert error(opened(rolled, as_stated=True), rolled) < 1e-5


def test_the_axis_is_that_of_the_middle_row_whichever_slices_are_read():
    data = views(degrees=HALF, axis=30.2, roll=3, cone=False)
    part, whole = opened(data, HALF, False, slices="8:12"), opened(data, HALF, False)
    assert relative_error(part[:], whole[8:12]) < 0.005


@pytest.mark.parametrize("axis", [7.3, 30.6])
def test_a_displaced_panel(axis):
    scan = opened(views(ROD, -TURN, axis, cells=40), direction="auto")
    assert scan.record()["axis"] == pytest.approx(axis, abs=0.15)
    assert scan.record()["direction"] == "reverse"


@pytest.mark.parametrize("tells", [True, False])
def test_the_data_settle_the_sign_of_a_scanners_roll(tells):
    Path("s.pca").write_text(
        "[Geometry]\nFDD=280\nFOD=140\nVoxelSizeX=1\ncx=30\nDetectorRot=2\n[CT]\nNumberImages=72\n"
        f"RotationSector=360\n[Image]\nDimX=64\nDimY=40\nFreeRay={WHITE}\n"
    )
    for number, view in enumerate(noisy(tells * views(axis=30.6, roll=-2)), 1):
        tifffile.imwrite(f"s{number:05}.tif", np.uint16(WHITE * np.exp(-view)))
    record = lpd.read_scan("s.pca").record()
    assert record.get("roll", 0) == pytest.approx(-2 * tells, abs=0.1)
    assert record["axis"] == pytest.approx(30.6 if tells else 30, abs=0.1)


def test_a_wrong_direction_is_turned_unless_it_is_stated():
    backwards = views(degrees=-TURN)
    assert opened(backwards).geometry.angles[1] < 0
    assert refused(backwards, direction="forward") == "--direction reverse"
    assert opened(backwards, as_stated=True).geometry.angles[1] > 0
    assert not suggested(scan := opened(backwards, direction="reverse"))
    assert scan.geometry.angles[1] < 0


@pytest.mark.parametrize(
    ("shapes", "cone"), [([(0.03, (0, 0, 0), (20, 20, 15))], True), (PART, False)]
)
def test_a_direction_that_the_data_cannot_tell_is_called_unsure(shapes, cone):
    scan = opened(noisy(views(shapes, cone=cone)), cone=cone, direction="auto")
    assert "do not tell the direction" in " ".join(scan.notes)
    assert "direction" not in scan.record()


def test_a_stated_layout_that_is_wrong_stops():
    assert refused(FLAWLESS.swapaxes(1, 2), layout="asd") == "--layout ads"


def test_a_stage_that_shakes_up_and_down_is_no_horizontal_axis():
    assert len(opened(views(shifts=jitter(4) * [1, 0]), shifts="auto")) == 40


def test_flats_turn_with_the_frames():
    gain = np.random.default_rng(0).uniform(0.7, 1.3, (40, 40)).astype("f")
    data = views(
        [(value, np.divide(c, 2), np.divide(a, 2)) for value, c, a in PART], axis=19.5, cells=40
    )
    Path("flats").mkdir()
    tifffile.imwrite("flats/1.tif", WHITE * gain)
    assert (
        error(opened(data.swapaxes(1, 2) - np.log(gain), photons=None, flats="flats"), data) < 1e-4
    )


def test_half_a_turn_of_a_cone_is_too_little():
    for degrees, lacks in (SHORT[:61], True), (SHORT, False):
        assert ("views cover" in " ".join(opened(views(degrees=degrees), degrees).notes)) == lacks


@pytest.mark.parametrize(("degrees", "cone"), [(TURN[::2], True), (HALF, False)])
def test_shifts_are_suggested_and_estimated(degrees, cone):
    shifts = jitter(3, degrees)
    data = noisy(views(degrees=degrees, axis=30.4, shifts=shifts, cone=cone))
    with pytest.raises(lpd.LpdError, match='shifts="auto"'):
        opened(data, degrees, cone)
    record = opened(data, degrees, cone, shifts="auto").record()
    assert np.std(record["shifts"] - shifts, 0).max() < 0.1
    assert record["axis"] == pytest.approx(30.4, abs=0.15)


def test_slow_shifts_of_an_object_that_is_cut_off_are_unsure():
    wide = [(0.01, (2, 0, 0), (45, 42, 1e4)), *PART[1:]]
    data = views(wide, shifts=np.outer(np.sin(np.radians(2 * TURN)), [0, 1.5]), cone=False)
    notes = opened(data, cone=False, shifts="auto").notes
    assert any("Undid shifts" in note and "unsure" in note for note in notes)


def test_stated_shifts_go_with_their_views_when_some_are_left_out():
    np.savetxt("shifts.txt", shifts := jitter(3), header="rows cells")
    data = views(roll=2, shifts=shifts)
    data[10:12] = 30
    scan = opened(data, shifts="shifts.txt")
    assert error(scan, np.delete(FLAWLESS, [10, 11], 0)) < 0.025
    assert relative_error(pickle.loads(pickle.dumps(scan))[17:19], scan[:][17:19]) < 1e-6


@pytest.mark.parametrize("seed", range(4))
def test_alignment_is_exact_for_a_smooth_frame(seed):
    rng = np.random.default_rng(seed)
    aspect, roll, shifts = rng.uniform(0.7, 1.5), rng.uniform(-0.2, 0.2), rng.uniform(-3, 3, (5, 2))

    def frames(roll, shifts):
        places = np.arange(60) - 28.3 + shifts[:, 1:]
        places = places + 1j * aspect * (np.arange(50)[:, None, None] - 24.5 + shifts[:, :1])
        return np.exp(-(np.abs(places * np.exp(1j * roll) - 6 - 2j) ** 2) / 30).astype("f")

    alignment = Alignment(Axis(28.3, 24.5, np.tan(roll) * aspect), shifts, (50, 60), aspect)
    rows = [alignment.straightened(row, n) for n, row in enumerate(frames(roll, shifts))]
    result = alignment.correct(rows, range(50), range(50))
    np.testing.assert_allclose(result, frames(0, 0 * shifts), atol=0.01)


@pytest.mark.parametrize(
    "text",
    [
        "# rows cells\n0.5 -1\n-2.25e0 3\n",
        "Stage log\r\n\r\nrows;cells\r\n0,5;-1\r\n-2,25;3\r\n;\r\n",
        "view,dx (px),dy (px)\n1,-1,0.5\n2,3,-2.25\n",
        '"0,5","-1"\n"-2,25","3"\n',
        "0\t0.5\t\u22121\n1\t-2.25\t+3 # a remark\n",
        "rows,cells,note\n0.5,-1,fine\n-2.25,3,again\n",
        "0,5 -1\n-2,25 3\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_shifts_file_as_people_save_it(text, encoding):
    Path("s.csv").write_bytes(text.encode(encoding))
    assert read_shifts(Path("s.csv"), 2).tolist() == [[0.5, -1], [-2.25, 3]]


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("1 2\n" * 71, "lists 71 shifts from line 1 on, but the scan has 72 views"),
        ("1 2\n1\n", "line 2"),
        ("1 2\n1 nan\n", "line 2"),
        ("x_mm,y_mm\n" + "1,2\n" * 72, "says mm"),
        ("rows cells\n", "holds no shifts"),
        ("5 1 2\n" * 72, "3 columns"),
        ("0 1e9\n" * 72, "off the detector"),
    ],
)
def test_a_bad_shifts_file_is_named(text, complaint):
    Path("s.txt").write_text(text)
    with pytest.raises(lpd.LpdError, match=f"s.txt.*{complaint}"):
        opened(FLAWLESS, shifts="s.txt")


def test_any_two_distances_give_the_third():
    whole = opened(FLAWLESS[:, 18:22], detector_distance=60).geometry
    for left_out in ("source_distance", "detector_distance"):
        flags = {"detector_distance": 60, left_out: None, "source_detector_distance": 200}
        assert opened(FLAWLESS[:, 18:22], **flags).geometry == whole


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        ({"source_detector_distance": 300}, "add up to 280"),
        ({"source_detector_distance": 90, "detector_distance": None}, "outside the beam"),
        (dict.fromkeys(CONE) | {"source_detector_distance": 90}, "needs `source_distance`"),
        ({"direction": "clockwise"}, "auto, forward, reverse"),
        ({"roll": "90"}, 'layout="ads"'),
        ({"roll": "nan"}, "a number or auto"),
        ({"shifts": "missing.txt"}, "not a file"),
        ({"hardening": -1}, "from 0 to 100"),
        ({"paganin": 1e6}, "would blur"),
        ({"photons": None, "input": "counts"}, 'flux="air"'),
    ],
)
def test_bad_flags(flags, complaint):
    with pytest.raises(lpd.LpdError, match=complaint):
        opened(FLAWLESS, **flags)


def containers(frames):
    Path("views").mkdir()
    for number, frame in enumerate(frames):
        tifffile.imwrite(f"views/{number}.tif", frame)
    tifffile.imwrite("pages.tif", frames)
    np.savez("arrays.npz", data=frames)
    return "views", "pages.tif", "arrays.npz"


@pytest.mark.slow
def test_the_same_frames_give_the_same_scan_in_any_container():
    frames = np.uint16(WHITE * np.exp(-views(axis=29.2, roll=2)))
    first, *others = (
        lpd.read_scan(path, angles="0:355", photons=WHITE, **CONE) for path in containers(frames)
    )
    assert first.record()["axis"] == pytest.approx(29.2, abs=0.1)
    assert all(scan.geometry == first.geometry and scan[:].equal(first[:]) for scan in others)


@pytest.mark.slow
def test_the_steel_wire_in_any_container(real_data):
    wire = real_data / "measured/steel-wire"
    frames = np.array([tifffile.imread(path) for path in sorted(wire.glob("tiffs/*"))])
    fields = {f"{name}s": wire / f"{name}_00001.tiff" for name in ("flat", "dark")}
    first, *others = (
        lpd.read_scan(path, angles="-88.2:91.8", **fields) for path in containers(frames)
    )
    assert all(scan.geometry == first.geometry and scan[:].equal(first[:]) for scan in others)


@pytest.mark.slow
def test_the_cylinder_from_its_distances_alone(real_data):
    flags = {
        "source_distance": 308.7,
        "source_detector_distance": 457.7,
        "detector_spacing": 0.3703,
    }
    scan = lpd.read_scan(
        real_data / "measured/cylinder",
        beam="cone",
        angles="0:358",
        direction="auto",
        flux="air",
        **flags,
    )
    record = scan.record()
    assert (scan.source.stack.layout, record["direction"]) == ("ads", "reverse")
    assert record["axis"] == pytest.approx(176.8, abs=0.3)
    assert record["roll"] == pytest.approx(-0.8, abs=0.15)
    assert abs(scan[150:250][..., np.r_[40:60, 295:315]].mean()) < 0.03  # the air beside it
