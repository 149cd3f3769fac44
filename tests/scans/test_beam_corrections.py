"""Flux, flats, beam hardening and phase: each must give back the flawless line integrals."""

import json
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np
import pytest
import zarr
from distributed import LocalCluster
from helpers import relative_error
from lab_scans import HALF, PART, ROD, TURN, WHITE, error, jitter, noisy, opened, suggested, views

import lpd
from lpd.io.volumes.zarr_store import VolumeStore

FLAWLESS, STRAIGHT = views(), views(degrees=HALF, cone=False)
ESTIMATES = {"flux": "air", "hardening": "auto", "roll": "auto", "shifts": "auto"}


@pytest.mark.parametrize("shapes", [PART, ROD, [(0.03, (3, 0, 0), (20, 20, 1e4))]])
@pytest.mark.parametrize("photons", [None, 2000])
def test_a_flawless_scan_is_left_alone(shapes, photons):
    data = views(shapes, HALF, cone=False)
    data = noisy(data, photons) if photons else data
    assert not suggested(opened(data, HALF, False))
    scan = opened(data, HALF, False, **ESTIMATES)
    assert error(scan, data) < 1e-5 and not ESTIMATES.keys() & scan.record().keys()


@pytest.mark.parametrize("photons", [WHITE, None])
@pytest.mark.parametrize(
    "shapes",
    [PART, [*PART[1:], (0.03, (27, 0, 0), (6, 6, 1e4))]],
    ids=["in air", "passing the edge"],
)
def test_a_fading_flickering_source(shapes, photons):
    faint = 0.1 * views(shapes)
    flux = np.linspace(1, 0.7, len(TURN)) * np.random.default_rng(0).normal(1, 0.02, len(TURN))
    data = faint - np.log(flux)[:, None, None]
    assert error(opened(data), faint) < 1e-3 and error(opened(data, flux="off"), data) < 1e-5
    scan = opened(data, flux="air", photons=photons)
    assert error(scan, faint) < 1e-3 and scan.record()["flux"] == "air"


def test_a_white_level_that_is_off():
    assert "--flux air" in suggested(opened(FLAWLESS + 0.3))
    assert error(opened(FLAWLESS + 0.3, flux="air"), FLAWLESS) < 1e-4


def test_without_air_the_flux_is_unsure_and_the_object_is_kept():
    wide = views([(0.01, (2, 0, 0), (45, 42, 1e4)), *PART[1:]])
    scan = opened(wide, flux="air")
    assert "may cover the ends" in " ".join(scan.notes) and error(scan, wide) < 0.1


def drifting(time):
    return WHITE * (1 - 0.3 * time * (1 + np.sin(np.arange(64) / 3)) / 2) * np.ones((40, 1))


def test_flats_are_interpolated_between_the_times_of_nxtomo():
    keys = np.repeat([1, 0, 1, 0, 1], [2, 30, 2, 42, 2])
    time = np.interp(np.cumsum(keys == 0) - 1 + keys / 2, [0, 29.5, 71], [0, 1, 0.4])
    frames = drifting(time[:, None, None])
    frames[keys == 0] *= np.exp(-STRAIGHT)
    with h5py.File("s.nxs", "w") as file:
        file["entry/instrument/detector/data"] = frames
        file["entry/instrument/detector/image_key"] = keys
        file["entry/sample/rotation_angle"] = HALF
    scan = lpd.read_scan("s.nxs")
    assert error(scan, STRAIGHT) < 1e-4 and scan.record()["flat_groups"] == 3


@pytest.mark.parametrize(
    ("times", "drifts"), [([0, 0, 1], True), ([1, 0], True), ([0, 0, 0], False)]
)
def test_the_air_tells_which_flats_came_before_and_after(times, drifts):
    flats = drifting(np.array(times)[:, None, None])
    np.save("flats.npy", flats if drifts else np.random.default_rng(0).poisson(flats))
    beam = drifting(np.linspace(0, drifts, len(HALF))[:, None, None])
    scan = opened(STRAIGHT - np.log(beam / WHITE), HALF, False, photons=None, flats="flats.npy")
    assert error(scan, STRAIGHT) < 0.01 and ("flat_groups" in scan.record()) == drifts


@pytest.mark.parametrize("coefficient", [0.1, 0.5])
def test_beam_hardening(coefficient):
    hardened = (np.sqrt(1 + 4 * coefficient * FLAWLESS) - 1) / (2 * coefficient)
    assert suggested(scan := opened(hardened)) == (
        [] if coefficient > 0.3 else ["--hardening auto"]
    )
    assert error(scan, FLAWLESS if coefficient > 0.3 else hardened) < 0.06
    assert error(opened(hardened, hardening="off"), hardened) < 1e-5
    assert error(opened(hardened, hardening=coefficient), FLAWLESS) < 1e-5
    found = opened(noisy(hardened, 50000), hardening="auto").record()["hardening"]
    assert found == pytest.approx(coefficient, rel=0.25)


def test_hardening_in_mere_noise_is_unsure():
    notes = opened(noisy(0 * FLAWLESS), hardening="auto").notes
    assert any("hardening" in note and "unsure" in note for note in notes)


@pytest.mark.parametrize(("alpha", "pitches"), [(1, (1, 1)), (0.04, (0.2, 0.1))])
def test_paganin_inverts_the_fringes(alpha, pitches):
    k = np.hypot(np.fft.fftfreq(40, pitches[0])[:, None], np.fft.rfftfreq(64, pitches[1]))
    fringed = np.fft.irfft2(np.fft.rfft2(np.exp(-STRAIGHT)) * (1 + alpha * (2 * np.pi * k) ** 2))
    np.save("s.npy", fringed)
    flags = {"angles": "0:177.5", "layout": "asd", "input": "transmitted"}
    flags |= {"row_spacing": pitches[0], "detector_spacing": pitches[1]}
    (hint,) = (own for own in suggested(lpd.read_scan("s.npy", **flags)) if "--paganin" in own)
    assert float(hint.split()[1]) == pytest.approx(alpha, rel=0.5)
    assert error(lpd.read_scan("s.npy", paganin=alpha, no_repair=True, **flags), STRAIGHT) < 1e-3
    assert error(lpd.read_scan("s.npy", paganin=alpha, **flags), STRAIGHT) < 0.01


@pytest.mark.slow
def test_all_corrections_in_slabs_on_resuming_and_on_dask(cli, monkeypatch):
    np.savetxt("shifts.txt", shifts := jitter(2, HALF))
    data = views(degrees=HALF, roll=2, shifts=shifts, cone=False) + HALF[:, None, None] / 900
    scan = opened(
        data, HALF, False, flux="air", shifts="shifts.txt", hardening=0.2, paganin=1, photons=None
    )
    whole = lpd.fbp(scan[:], scan.geometry)
    flags = "--angles 0:177.5 --detector-spacing 1 --model fbp "
    flags += "--flux air --shifts shifts.txt --hardening 0.2"
    line = ["reconstruct", "frames.npy", "out.zarr", *flags.split(), "--paganin"]
    write = VolumeStore.write

    def first_only(store, first, *rest):
        if first:
            raise KeyboardInterrupt
        write(store, first, *rest)

    with monkeypatch.context() as patch, suppress(KeyboardInterrupt, SystemExit):
        patch.setattr(VolumeStore, "write", first_only)
        cli(*line, 1)
    with pytest.raises(SystemExit, match="paganin"):
        cli(*line, 2)
    with LocalCluster(n_workers=1, processes=False, dashboard_address=None) as cluster:
        assert "already there" in cli(*line, 1, "--scheduler", cluster.scheduler_address)
    assert relative_error(zarr.open_array("out.zarr/0")[:], whole) < 1e-5
    record = json.loads(next(Path().glob("out*.json")).read_text())
    assert (record["flux"], record["hardening"], record["paganin"]) == ("air", 0.2, 1)
    assert record["roll"] == pytest.approx(2, abs=0.2)
    np.testing.assert_allclose(record["shifts"], shifts, atol=1e-4)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(20))
def test_odd_scans_give_numbers_or_a_plain_error(seed):
    rng = np.random.default_rng(seed)
    shape = [rng.choice(sides) for sides in ([1, 3, 9, 31], [1, 2, 9, 17], [1, 3, 17, 41])]
    data = rng.random(shape) * (seed % 4 > 0)
    degrees = np.linspace(0, rng.choice([30, 180, 360]), shape[0], endpoint=False)
    flags = {key: value for key, value in ESTIMATES.items() if rng.random() < 0.6}
    flags |= {"layout": "asd", "direction": "auto", "paganin": 0.2 * (seed % 3 == 0)}
    with suppress(lpd.LpdError):
        assert opened(data, degrees, seed % 2, **flags)[:].isfinite().all()
