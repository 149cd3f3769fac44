"""What a file states is used, faulty frames are left out, and ordinary files open."""

import shlex
from pathlib import Path

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from helpers import relative_error, write_exchange
from orbits import BALL, TURN, circle, integrals
from scipy.ndimage import gaussian_filter1d

import lpd
from lpd.ct.geometry_files.shifts_file import read_shifts
from lpd.ct.scans.readers.mdoc import _tilt_axis

WHITE = 3e4
TRUE = integrals(BALL, circle(source=1e5), 12).swapaxes(0, 1)  # (views, rows, cells)
COUNTS = WHITE * np.exp(-TRUE)
FLAT, DARK = np.full((4, 12, 40), WHITE), np.zeros((4, 12, 40))
FLAGS = {"angles": "0:355", "photons": WHITE}


def error(scan, true=TRUE):
    return relative_error(scan[:].transpose(0, 1), true)


def nxtomo(name="s.nxs", views=COUNTS, flats=FLAT, darks=DARK, **more):
    with h5py.File(name, "w") as file:
        file["entry/instrument/detector/data"] = np.float32(np.r_[darks, flats, views] + 100)
        keys = np.repeat([2, 1, 0], [len(darks), len(flats), len(views)])
        file["entry/instrument/detector/image_key"] = keys
        file["entry/sample/rotation_angle"] = TURN
        for key, values in more.items():
            file[f"entry/{key.replace('__', '/')}"] = values
            file[f"entry/{key.replace('__', '/')}"].attrs["units"] = "mm"
    return name


def folder(frames, name="views/p_{:03}.tif", **options):
    Path(name).parent.mkdir(exist_ok=True)
    for number, frame in enumerate(frames):
        tifffile.imwrite(name.format(number), frame, **options)
    return Path(name).parent


@pytest.mark.parametrize("monitor", [None, "current", "counts"])
def test_exposure_times_and_the_monitor(monitor):
    beam = np.linspace(1, 0.8, 72) if monitor else np.ones(72)
    more = {"instrument__detector__count_time": np.repeat([0.1, 0.3], [8, 72])}
    if monitor:
        more["control__data"] = 200 * np.r_[[1] * 8, beam * (3 if monitor == "counts" else 1)]
    scan = lpd.read_scan(nxtomo(views=3 * beam[:, None, None] * COUNTS, **more), flux="off")
    assert error(scan) < 1e-4


@pytest.mark.parametrize("sign", [1, -1])
def test_sideways_moves_of_either_sign(sign):
    cells = np.resize([2, -1, 0, -2, 1, 0], 72)
    moved = np.array([np.roll(view, by, 1) for view, by in zip(COUNTS, cells, strict=True)])
    places = {"sample__x_translation": 7 + sign * 0.5 * cells, "sample__x_pixel_size": 0.5}
    assert error(lpd.read_scan(nxtomo(views=moved, **places))) < 0.01


def test_darks_that_saw_the_beam_and_flats_that_saw_the_sample():
    scan = lpd.read_scan(nxtomo(flats=np.r_[COUNTS[:2], FLAT[:2]], darks=np.r_[FLAT[:3], DARK[:2]]))
    assert error(scan) < 1e-4


@pytest.mark.parametrize("other", ["o.nxs", "o.h5"])
def test_the_flats_of_another_scans_file(other):
    nxtomo("o.nxs", flats=FLAT - 100), write_exchange("o.h5", COUNTS / 2, TURN, flat=WHITE)
    assert error(lpd.read_scan(folder(COUNTS), angles="0:355", flats=other)) < 1e-4


@pytest.mark.parametrize("sways", [True, False])
def test_a_flat_for_each_view(sways):
    cells = np.arange(40) - 19.5 - 2 * sways * np.sin(np.radians(TURN))[:, None, None]
    beam = (0.3 + np.exp(-((cells / 12) ** 2))) * np.ones((12, 1))
    flats = np.random.default_rng(0).poisson(WHITE * beam).astype("f")
    scan = lpd.read_scan(folder(beam * COUNTS), angles="0:355", flats=folder(flats, "f/{}.tif"))
    assert error(scan) < (0.03 if sways else 0.004)


@pytest.mark.parametrize(
    ("marker", "kind"), [(0, "u2"), (-1, "i4"), (2**32 - 1, "u4"), (65535, "u2")]
)
def test_rows_that_measured_nothing(marker, kind):
    views, flats = (np.random.default_rng(0).poisson(each).astype(kind) for each in (COUNTS, FLAT))
    views[:, [0, 5]] = flats[:, [0, 5]] = marker
    scan = lpd.read_scan(folder(views), angles="0:355", flats=folder(flats, "f/{}.tif"))
    assert error(scan, TRUE[:, [1, 1, 2, 3, 4, 4, *range(6, 12)]]) < 0.03
    assert "2 rows with no beam" in " ".join(scan.notes)


def test_broad_rings():
    rng, true = np.random.default_rng(0), np.repeat(TRUE[:, 6], 4, 1)
    bands = gaussian_filter1d(rng.normal(0, 1, 160), 2.5)
    bands *= 0.04 / bands.std()
    np.save("s.npy", np.float32(true + bands + rng.normal(0, 0.08, 160)))
    scan = lpd.read_scan("s.npy", angles="0:355", layout="ad", rings=True, axis=79.5)
    left = gaussian_filter1d((scan[0].numpy() - true).mean(0), 2)
    assert np.diff(left).std() < 0.6 * np.diff(bands).std()


def test_tomo5s_axis_and_imods_bytes():
    assert _tilt_axis("[T = TiltAxisAngle = -174.10  Binning = 1]\nRotationAngle = 84.10") == 84.1
    assert _tilt_axis("[T = Tilt axis angle = 84.1, binning = 1]\nRotationAngle = 174.1") == 84.1
    mrcfile.write("t.st", np.rint(230 * np.exp(-TRUE)).astype("u1").view("i1"))
    with Path("t.st").open("r+b") as file:
        file.seek(152)
        file.write(b"IMOD\0\0\0\0")
    assert error(lpd.read_scan("t.st", angles="0:355", photons=230)) < 0.01


def test_fits_and_colour_tiffs():
    counts = np.rint(COUNTS * 2).astype("u2")  # FITS stores these with an offset.
    Path("fits").mkdir()
    for number, frame in enumerate(counts):
        fits.writeto(f"fits/{number}.fits", frame)
    fits.writeto("stack.fits", counts)
    coloured = np.stack([counts] * 3, -1)
    for source in ("fits", "stack.fits", folder(coloured, photometric="rgb")):
        assert error(lpd.read_scan(source, angles="0:355", photons=2 * WHITE)) < 1e-3
    coloured[..., 0] //= 2
    with pytest.raises(lpd.LpdError, match="colour"):
        lpd.read_scan(folder(coloured, photometric="rgb"), **FLAGS)


@pytest.mark.parametrize("extra", ["p_180deg.tif", "p_000_ref2.tif"])
def test_the_glob_that_leaves_out_frames_for_alignment(extra):
    tifffile.imwrite(folder(COUNTS) / extra, COUNTS[0])
    with pytest.raises(lpd.LpdError) as stop:
        lpd.read_scan("views", **FLAGS)
    assert error(lpd.read_scan(shlex.split(str(stop.value).splitlines()[-1])[2], **FLAGS)) < 1e-4


def test_a_crop_keeps_the_rays_where_they_were(fbp):
    folder(WHITE * np.exp(-integrals(BALL, circle(), 24).swapaxes(0, 1)))
    flags = f"--photons {WHITE} --angles 0:355 --beam cone --source-distance 100 --size 30"
    flags += " --detector-distance 100 --detector-spacing 2 --pixel-size 1 --as-stated"
    whole, part = fbp("views", flags)[0], fbp("views", f"{flags} --crop 1:-3,2:")[0]
    assert relative_error(part[len(part) // 2 - 6 :][:12], whole[6:18]) < 0.02
    with pytest.raises(SystemExit, match="does not lie within"):
        fbp("views", f"{flags} --crop :,0:99")


@pytest.mark.parametrize("heading", ["lateral,axial", "a b", "x;dx"])
def test_shifts_under_unknown_headings_are_refused(heading):
    Path("s.csv").write_text(f"{heading}\n1,2\n3,4\n")
    with pytest.raises(lpd.LpdError, match="Head them"):
        read_shifts(Path("s.csv"), 2)


@pytest.mark.parametrize("seed", range(3))
def test_a_centred_tubes_wall_is_no_broad_ring(seed):
    cells = np.arange(160) - 79.5
    outer, inner = (2 * np.sqrt((radius**2 - cells**2).clip(0)) for radius in (50, 46))
    true = np.tile(0.03 * (outer - 0.9 * inner), (72, 1))
    np.save("s.npy", np.float32(true + np.random.default_rng(seed).normal(0, 0.025, 160)))
    scan = lpd.read_scan("s.npy", angles="0:355", layout="ad", rings=True, axis=79.5)
    left, radii = (scan[0].numpy() - true).mean(0), np.abs(cells)
    halo = left[(radii > 51) & (radii < 57)].mean() - left[(radii > 44) & (radii < 50)].mean()
    assert abs(halo) < 0.05
