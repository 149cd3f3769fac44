"""A scan comes out right, or lpd stops with a command that works."""

import shlex
from pathlib import Path

import mrcfile
import numpy as np
import pytest
import tifffile
from helpers import discs, parallel, relative_error
from orbit_files import write_frames
from orbits import BALL, BEADS, MU, TURN, WHITE, circle, integrals

import lpd

HALF = np.arange(60) * 3.0
CONE = "--beam cone --source-distance 100 --detector-distance 100 --detector-spacing 2"


def stack(degrees=HALF):
    """`(rows, views, cells)` of parallel rays."""
    return integrals(BALL, circle(degrees, source=1e5), 16)


def proposed(cli, *words):
    """Runs the command that the stop proposes."""
    with pytest.raises(SystemExit, match="--as-stated") as stop:
        cli("reconstruct", *words)
    cli(*shlex.split(str(stop.value).splitlines()[-1])[1:])
    return np.load("out.npy")


@pytest.mark.parametrize(
    ("degrees", "stated"), [(TURN, "0:177.5"), (HALF, "0:354"), (TURN[:36], "0:87.5")]
)
def test_a_wrong_arc(cli, fbp, degrees, stated):
    write_frames(stack(degrees))
    right = fbp("views", f"--photons {WHITE} --angles 0:{degrees[-1]}")[0]
    words = f"views out.npy --overwrite --model fbp --photons {WHITE} --angles {stated}".split()
    assert relative_error(proposed(cli, *words), right) < 0.01
    cli("reconstruct", *words, "--as-stated")


def test_half_a_turn_of_a_square_is_no_whole_turn():
    geometry, square = parallel(HALF, 48), np.pad(np.full((24, 24), 0.02, "f"), 12)
    np.save("s.npy", lpd.RayTransform(geometry)(square))
    read = lpd.read_scan("s.npy", angles="0:177", layout="ad").geometry
    np.testing.assert_allclose(read.angles, geometry.angles)


def test_a_folder_of_sinograms(cli):
    Path("s").mkdir()
    for number, sinogram in enumerate(integrals(BALL, circle(HALF, source=1e5), 26)):
        tifffile.imwrite(f"s/{number}.tif", sinogram)
    volume = proposed(cli, "s", "out.npy", "--model", "fbp", "--angles", "0:177")
    assert volume[13, 19, 19] == pytest.approx(MU, rel=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_frames_out_of_order(fbp, seed):
    order = np.random.default_rng(seed).permutation(72) if seed else np.argsort(TURN.astype(str))
    write_frames(stack(TURN)[:, order])
    with pytest.raises(SystemExit, match="order"):
        fbp("views", f"--photons {WHITE} --angles 0:355")


def test_missing_frames_keep_their_angles():
    write_frames(integrals(BEADS, circle(), 20))
    for number in range(30, 35):
        Path(f"views/p_{number + 1:04}.tif").unlink()
    flags = {"beam": "cone", "source_distance": 100, "detector_distance": 100}
    scan = lpd.read_scan("views", photons=WHITE, angles="0:355", detector_spacing=2, **flags)
    np.testing.assert_allclose(np.degrees(scan.geometry.angles), np.delete(TURN, range(30, 35)))


def test_golden_angles_in_radians():
    radians = np.arange(90) * np.pi * (3 - 5**0.5)
    np.savetxt("angles.txt", radians)
    np.save("s.npy", discs(parallel(np.degrees(radians), 48), 20)[1])
    scan = lpd.read_scan("s.npy", angles="angles.txt", layout="ad")
    np.testing.assert_allclose(scan.geometry.angles, radians)
    with pytest.raises(lpd.LpdError, match=r"angle_unit=.radians"):
        lpd.read_scan("s.npy", angles="angles.txt", layout="ad", angle_unit="degrees")


@pytest.mark.parametrize("is_stack_sorted", [True, False])
def test_a_tilt_series_in_another_order_than_its_list(is_stack_sorted):
    taken = np.array(sorted(np.arange(-60.0, 61, 3), key=abs))
    true = np.sort(taken) if is_stack_sorted else taken
    views = integrals(BEADS, circle(true, source=1e5), 20).swapaxes(0, 1)
    mrcfile.write("t.mrc", views.copy())
    Path("t.mrc.mdoc").write_text("".join(f"[ZValue = 0]\nTiltAngle = {t}\n" for t in taken))
    if not is_stack_sorted:
        np.savetxt("t.rawtlt", np.sort(taken))
    scan = lpd.read_scan("t.mrc", input="line-integrals")
    np.testing.assert_allclose(np.degrees(scan.geometry.angles), true, atol=1e-9)


def test_a_cone_read_as_fans(fbp):
    write_frames(integrals(BEADS, circle(source=40), 28))
    flags = "--source-distance 40 --detector-distance 40 --detector-spacing 2 --angles 0:355"
    with pytest.raises(SystemExit, match="Pass --beam cone"):
        fbp("views", f"--photons {WHITE} {flags}")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (f"{CONE} --centre 0,0,90", "outside"),
        (f"{CONE} --centre 60,0 --size 10 --pixel-size 1", "outside"),
        ("--water 0.02", "--detector-spacing"),
        (f"{CONE} --thickness 3", "laminography"),
    ],
)
def test_what_cannot_be_right(fbp, flags, cause):
    write_frames(integrals(BALL, circle(), 20))
    with pytest.raises(SystemExit, match=cause):
        fbp("views", f"--photons {WHITE} --angles 0:355 {flags}")


def test_a_wide_plate_needs_its_thickness_and_then_has_its_density(fbp):
    write_frames(integrals([(1, 0, 0, 0, 2000, 2000, 3)], circle(tilt=30), 24))
    flags = f"--photons {WHITE} --angles 0:355 {CONE} --tilt 30"
    with pytest.raises(SystemExit, match="--thickness"):
        fbp("views", flags)
    volume = fbp("views", f"{flags} --thickness 6")[0]
    np.testing.assert_allclose(volume[:, 12:28, 12:28], np.full((6, 16, 16), MU), rtol=0.02)


def test_degrees_are_no_radians():
    for degrees in (np.arange(180), np.arange(0, 180, 0.5), np.linspace(0, 360, 77)):
        with pytest.raises(lpd.LpdError, match="look like degrees"):
            lpd.ParallelBeam((8, 8), 1, degrees, 8, 1)
    helix = lpd.ConeBeam((8, 8, 8), 1, np.arange(200) / 4, (8, 8), 2, 50, 50, feed=4)
    assert helix.angles[-1] == 49.75
