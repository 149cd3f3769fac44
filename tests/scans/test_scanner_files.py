"""A laboratory scanner's folder must give the geometry that its file states, or a clear error."""

import pickle
import random
import re
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from scanner_folders import COLUMNS, MAKERS, NIKON, ROWS, VIEWS, write_scan

import lpd
from lpd.ct.geometry_files.angles_file import read_angles
from lpd.ct.scans.options import ScanOptions
from lpd.ct.scans.readers import open_frames, scanners
from lpd.ct.scans.stated import given_values

GEOMETRY = {
    "beam": "cone",
    "source_distance": 80.5,
    "detector_distance": 322,
    "detector_spacing": 0.25,
    "row_spacing": 0.25,
    "row_offset": 0.25,
}
every_maker = pytest.mark.parametrize("maker", MAKERS)


def opened(path="scan", **flags):
    given = given_values(ScanOptions(**flags))
    return open_frames(Path(path), None, [], [], given, ExitStack())


def taken(frames):
    return (frames.data[:, :, :][:, 0, 0] - 1000).tolist()


@every_maker
def test_the_file_or_its_folder_gives_the_geometry(maker):
    file = write_scan(maker)
    for stray in ("part_arc.tif", "part_rec0001.tif", "part_spr.tif", "part10_0001.tif"):
        tifffile.imwrite(Path("scan", stray), np.zeros((2, 2), "u2"))
    Path("scan/copy.log").write_text("[12:00] copied 13 files")
    for frames in (opened(file), opened("scan")):
        offset = {} if maker == "skyscan" else {"detector_offset": -0.125}
        assert frames.geometry == pytest.approx(GEOMETRY | offset)
        assert frames.angles.tolist() == [MAKERS[maker][-1] * 30 * i for i in range(VIEWS)]
        assert (taken(frames), frames.white_level) == (list(range(VIEWS)), 60000)
        assert frames.axis_is_unknown and frames.direction_is_unknown


@every_maker
def test_a_last_frame_that_repeats_the_first(maker):
    write_scan(maker, VIEWS + 1)
    for angles, count in [(None, 12), ("0:330", 12), ("0:-360", 13), (12, 12), (13, 13)]:
        assert taken(opened(angles=angles)) == list(range(count))


def test_skyscan_counts_a_repeat_that_it_may_not_have_saved():
    write_scan("skyscan", Number_Of_Files=13, Rotation_Direction="CW")
    assert opened().angles[-1] == -330


@every_maker
@pytest.mark.parametrize("gone", [0, 5, 11])
def test_a_missing_frame_is_named(maker, gone):
    file = write_scan(maker, VIEWS + (gone == 0 and maker != "skyscan"))
    Path("scan", name := MAKERS[maker][2].format(MAKERS[maker][3] + gone)).unlink()
    with pytest.raises(lpd.LpdError, match=f"{file.name}: .*12 views, but {name} is missing"):
        opened()


def test_the_angles_of_the_frames_that_are_left_may_be_given():
    write_scan("nikon")
    Path("scan/part_0004.tif").unlink()
    left = [i for i in range(VIEWS) if i != 3]
    assert taken(opened(angles=30.0 * np.array(left))) == left
    with pytest.raises(lpd.LpdError, match=r"part_0004\.tif is missing"):
        opened(angles="0:330")


@pytest.mark.parametrize(
    ("maker", "changes", "message"),
    [
        ("nikon", {"Projections": 9}, "9 views, but there are 12 frames"),
        ("nikon", {"Projections": 10**12}, "Projections .* at most 65536"),
        ("nikon", {"Projections": 11.5}, "not a whole number"),
        ("nikon", {"DetectorPixelsX": 16}, "16x6 pixels, but they have 8x6"),
        ("nikon", {"SrcToObject": 500}, "before the object"),
        ("nikon", {"SrcToObject": 1e-9}, "no scanner has .* object at 1e-09"),
        ("nikon", {"DetectorPixelSizeY": 8000}, "no scanner has a detector 48000 mm"),
        ("nikon", {"SrcToObject": "nan"}, "SrcToObject .* not a number"),
        ("nikon", {"WhiteLevel": "60,000"}, "decimals or thousands"),
        ("nikon", {"Units": "cubit"}, "not a length"),
        ("nikon", {"AngularStep": 0}, "turns by -?0 degrees"),
        ("nikon", {"SrcToObject": "80\nSrcToObject=81"}, "both 80 and 81"),
        ("waygate", {"DimX": 2**31}, "DimX .* at most"),
        ("waygate", {"FOD": 0}, "FOD .* over 0"),
        ("waygate", {"FreeRay": "1\n[Trajectory]\nActive=1"}, "--feed"),
        ("waygate", {"FreeRay": "1\n[HelixScan]\nActive=1"}, "--feed"),
        ("skyscan", {"Rotation_Direction": "CC\nScanning Trajectory=SPIRAL"}, "--feed"),
        ("skyscan", {"Number_Of_Files": 14}, "part00000012.tif and 1 more are missing"),
    ],
)
def test_a_file_that_cannot_be_right_is_refused(maker, changes, message):
    file = write_scan(maker, **changes)
    with pytest.raises(lpd.LpdError, match=f"{file.name}: .*{message}"):
        opened()


@pytest.mark.parametrize(
    ("maker", "changes", "words"),
    [
        ("waygate", {"cx": "4.5\nTilt=-2"}, "by -2 degrees along the beam"),
        ("skyscan", {"Camera_binning": "1\nNumber of connected scans=3"}, "one of 3 scans"),
        ("skyscan", {"Camera_binning": "1\nNumber Of Horizontal Offset Positions=2"}, "side by"),
    ],
)
def test_what_the_file_states_and_lpd_does_not_use_is_told(maker, changes, words):
    write_scan(maker, **changes)
    (note,) = opened().notes
    assert words in note


def test_frames_that_were_moved_renamed_or_binned():
    write_scan("nikon", names="Views/PART_{}.TIF", folder="a", InputFolderName=r"D:\\old\\views")
    write_scan("waygate", names="img_{:03}.tiff", folder="b")
    write_scan("nikon", folder="c", DetectorPixelsX=16, DetectorPixelsY=12)
    for frames in (opened("a"), opened("b"), opened("c", detector_spacing=0.5)):
        assert taken(frames) == list(range(VIEWS))


def test_a_reconstructions_copy_is_no_second_scan_but_another_scan_is():
    write_scan("nikon")
    Path("scan/part_recon.xtekct").write_text(NIKON)
    assert opened().path.name == "part.xtekct"
    write_scan("nikon", names="part2_{:04}.tif", Name="part2").rename("scan/part2.xtekct")
    with pytest.raises(lpd.LpdError, match=r"several scans: part2\.xtekct, part_recon\.xtekct"):
        opened()


def test_nikon_units_and_the_axis_at_the_object():
    write_scan("nikon", Units="cm\nObjectOffsetX=-0.02\nObjectRoll=0.4", InitialAngle=7)
    frames = opened()
    assert (frames.geometry["source_distance"], frames.roll, frames.angles[0]) == (805, 0.4, -7)
    assert frames.geometry["detector_offset"] == pytest.approx(0.2 * 5)


UNEVEN = np.r_[0, np.arange(1, VIEWS + 1) * 30 + np.resize([0.25, -1.5], VIEWS)]
TABLES = {
    "_ctdata.txt": (
        "Projections\tFrames\tExposure(ms)\n12\t1\t500\nProjection\tAngle(deg)\tTime(s)\n",
        "{0}\t{1:.3f}\t{0}.7\n",
    ),
    "part_ctdata.txt": ("a\n1\t1\t250\nb\n", "{0}\t{1:.3f}\t0.5\n"),
    "PART.ANG": ("Proj:\tAngle\n", "{0:4}: {2:.3f}\n"),
    "part.pcp": ("Datos|x\nImgNr\tU\tRotPos\tTime\n", "{0}\t80\t{1:.2f}\t2020-01-31 10:00:00\n"),
}


@pytest.mark.parametrize("name", TABLES)
@pytest.mark.parametrize("mark", ".,")
def test_the_stages_own_angles_replace_even_steps(name, mark):
    write_scan(maker := "waygate" if name.endswith("pcp") else "nikon")
    head, line = TABLES[name]
    lines = [line.format(n, a, -a).replace(".", mark) for n, a in enumerate(UNEVEN, 1)]
    Path("scan", name).write_text(head + "".join(lines))
    assert opened().angles.tolist() == (MAKERS[maker][-1] * UNEVEN[:VIEWS]).tolist()
    for kept, message in [(lines[:7], "7 angles .* 12 views"), (lines[:4] + lines[5:], "view 5")]:
        Path("scan", name).write_text(head + "".join(kept))
        with pytest.raises(lpd.LpdError, match=f"{name}: .*{message}"):
            opened()


@pytest.mark.parametrize("name", TABLES)
def test_any_spelling_of_a_table_gives_its_angles(name):
    for seed in range(40):
        rng, (head, line) = random.Random(seed), TABLES[name]
        angles = [round(rng.uniform(-360, 360), 2) for _ in range(rng.randrange(3, 30))]
        first, units = rng.choice([0, 1]), rng.choice(["", "-\t-\t-\n"])
        text = head + units + "".join(line.format(n, a, a) for n, a in enumerate(angles, first))
        text = text.replace(".", rng.choice(".,")).replace("\t", rng.choice(["\t", ";", " \t"]))
        encoding, newline = rng.choice(["utf-8-sig", "utf-16"]), rng.choice(["\n", "\r\n"])
        Path(name).write_text(text, encoding, newline=newline)
        assert read_angles(Path(name))[0].tolist() == angles, seed


@pytest.mark.parametrize(
    ("gone", "message"), [(r"(?<=\t)90\.250", "line 7: .* not a view"), (r"\t[\d.]+(?=\t)", "330")]
)
def test_times_are_not_taken_for_angles_that_are_missing(gone, message):
    write_scan("nikon")
    head, line = TABLES["_ctdata.txt"]
    lines = "".join(line.format(n, a) for n, a in enumerate(UNEVEN, 1))
    Path("scan/_ctdata.txt").write_text(head + re.sub(gone, "", lines))
    with pytest.raises(lpd.LpdError, match=f"_ctdata.txt: .*{message}"):
        opened()


@pytest.mark.parametrize("name", ["_ctdata.txt", "PART.ANG"])
def test_nikons_tables_under_another_name(name):
    head, line = TABLES[name]
    Path("angles.txt").write_text(
        head + "".join(line.format(n + 1, a, a) for n, a in enumerate(UNEVEN))
    )
    assert read_angles(Path("angles.txt"))[0].tolist() == UNEVEN.tolist()


@pytest.mark.parametrize("stated", ["", 57000])
def test_bmp_frames_take_their_white_level_from_the_air(stated):
    write_scan("skyscan", 0, Reference_Intensity=stated)
    frame = np.full((ROWS, COLUMNS), 90, "u1")
    frame[:, :2] = 231
    for i in range(VIEWS):
        Image.fromarray(frame).save(f"scan/part{i:04}.bmp")
    frames = opened()
    assert frames.white_level == 231 and "--photons sets it" in frames.notes[0]


def test_raw_frames_take_their_size_from_the_file_and_flats_from_their_folder():
    write_scan("waygate", 0)
    Path("scan/flats").mkdir()
    np.full((ROWS, COLUMNS), 4000, "<u2").tofile("scan/flats/0.raw")
    for i in range(VIEWS):
        np.full((ROWS, COLUMNS), 1000, "<u2").tofile(f"scan/part{i + 1:05}.raw")
    scan = lpd.read_scan("scan", axis=3.5, source_distance=90)
    assert (scan.geometry.source_distance, scan.geometry.detector_distance) == (90, 312.5)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(scan))[:], np.log(4), 1e-5)


def retyped(text, rng):
    """The same settings, as another version, language or editor would save them."""
    case, mark = rng.choice([str, str.lower, str.upper]), rng.choice(".,")
    lines = []
    for line in text.splitlines():
        key, equals, value = line.partition("=")
        if re.fullmatch(r"\s*[-\d.]+", value):
            value = rng.choice(["{}", "{:.6f}", "{:.9E}"]).format(float(value)).replace(".", mark)
        space = rng.choice(["", " ", "\t"])
        lines += [case(key) + space + equals + space + value + space]
        lines += rng.choice([[], [], [""], ["; SrcToObject=1"], ["free text"]])
    encoding = rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
    return rng.choice(["\n", "\r\n", "\r"]).join(lines).encode(encoding)


@every_maker
def test_any_spelling_gives_the_same_setup(maker):
    expected = scanners.find(file := write_scan(maker, 0))
    for seed in range(60):
        file.write_bytes(retyped(MAKERS[maker][1], random.Random(seed)))
        assert scanners.find(file) == expected, seed


@every_maker
def test_damage_gives_a_plain_error_or_a_sound_geometry(maker):
    file, whole, refused = write_scan(maker), MAKERS[maker][1].encode(), 0
    rng = random.Random(0)
    for _ in range(120):
        at = rng.randrange(len(whole))
        junk = rng.choice([b"", b"-", b"e999", b"0" * 30, b"\n[", b"=", rng.randbytes(3)])
        file.write_bytes(whole[:at] + junk + whole[at + rng.choice([0, 1, 20, 9999]) :])
        try:
            frames = opened(file)
        except lpd.LpdError as error:
            assert file.name in str(error) and "damaged or truncated" not in str(error)
            refused += 1
        else:
            lengths = [value for value in frames.geometry.values() if value != "cone"]
            assert np.isfinite([*lengths, *frames.angles]).all()
            assert len(frames.angles) == frames.data.shape[0]
    assert 20 < refused < 110


def test_a_real_nikon_file(real_data):
    setup = scanners.find(real_data / "measured/vendor")
    assert (setup.views, setup.columns, setup.rows) == (3142, 1500, 2000)
    voxel = setup.column_spacing * setup.source_distance / setup.source_detector_distance
    assert voxel == pytest.approx(0.013614837863123)  # as its VoxelSizeX, which is not read
