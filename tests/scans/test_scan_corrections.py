"""Flawed scans must come out as flawless ones do, with a line that says what was found."""

import numpy as np
import pytest
import torch
from algotom.prep.removal import remove_stripe_based_sorting
from helpers import DISCS, discs, parallel, psnr_inside, relative_error, write_exchange

import lpd
from lpd.ct.scans.calibration.axis import estimate_axis

HALF, WHOLE = np.arange(180.0), np.arange(360.0)
G = parallel(HALF, axis=61.3)
TRUTH, SINOGRAM = discs(G, 52)
COUNTS = 2e4 * np.exp(-SINOGRAM)
FLAWLESS = psnr_inside(lpd.fbp(SINOGRAM, G), TRUTH, G)


def scanned(counts, degrees=HALF, flat=2e4, dark=0.0, **options):
    with lpd.read_scan(write_exchange("s.h5", counts, degrees, flat, dark), **options) as scan:
        data = scan[:]
        return data, scan.geometry, " ".join(scan.notes)


def loss(data, g):
    return FLAWLESS - psnr_inside(lpd.fbp(data[0], g), TRUTH, g)


def read(sinogram, g, **options):
    np.save("s.npy", sinogram)
    lengths = {k: v for k, v in g.to_dict().items() if k.endswith(("_distance", "_spacing"))}
    described = {"angles": g.angles, "angle_unit": "radians", "layout": "ad"} | lengths
    return lpd.read_scan("s.npy", input="line-integrals", **described | options)


@pytest.mark.parametrize("photons", [None, 2e4, 300])
@pytest.mark.parametrize(
    "table",
    [DISCS, [(1, 0, 0, 1)], [(30, 0.5, 0.2, 0.012)], [(3, 0, 0, 1), (-3, 0, 0, 0.95), DISCS[1]]],
    ids=["body", "centred disc", "thin wire", "centred tube"],
)
def test_a_flawless_scan_is_left_alone(table, photons):
    transmitted = np.exp(-discs(G, 52, table)[1])
    if photons:
        transmitted = np.random.default_rng(0).poisson(photons * transmitted) / photons
    data, _, notes = scanned(2e4 * transmitted, axis=61.3)
    np.testing.assert_allclose(data[0], -np.log(transmitted), atol=1e-5)
    assert notes == "No detector spacing is given, so lengths are in detector cells, not mm."


@pytest.mark.parametrize("is_noisy", [False, True])
@pytest.mark.parametrize(
    ("views", "cells", "reading"),
    [
        (slice(20, 110), [80], 0),
        (slice(None), [40, 41, 90], 0),
        (slice(None), [70], 9000),
        (slice(60, 130), [50], 65535),
        (slice(None), [3], 65535),
    ],
)
def test_dead_and_stuck_cells(views, cells, reading, is_noisy):
    counts = np.random.default_rng(1).poisson(COUNTS) if is_noisy else COUNTS.copy()
    counts[views, cells] = reading
    data, g, notes = scanned(counts)
    noun = "cell" if len(cells) == 1 else "cells"
    assert f"dead or stuck {noun} from the neighbours: column {str(cells)[1:-1]}." in notes
    assert loss(data, g) < 0.5
    assert loss(*scanned(counts, axis=61.3, no_repair=True)[:2]) > 0.5


def test_a_cell_with_a_false_offset_is_not_taken_for_the_shadow_of_a_pin():
    counts = np.random.default_rng(1).poisson(COUNTS).astype(float)
    counts[:, 80] = 3 * (counts[:, 80] - np.percentile(counts[:, 80], 25)).clip(0)
    data, g, notes = scanned(counts)
    assert "column 80." in notes
    assert loss(data, g) < 0.5


def test_the_two_failing_cells_of_a_real_neutron_scan(real_data):
    flags = {"angles": "0:360", "layout": "ad", "photons": 46900}
    with lpd.read_scan(real_data / "measured/neutron-360.tif", **flags) as scan:
        scan[:]
        assert "column 314, 346." in " ".join(scan.notes)


def test_a_column_of_nan_is_a_dead_cell():
    sinogram = np.where(np.arange(128) == 50, np.nan, SINOGRAM)
    assert relative_error(read(sinogram, G)[0], SINOGRAM) < 0.002


def test_bright_spots():
    rng = np.random.default_rng(2)
    clean = rng.poisson(COUNTS).astype(float)
    counts = clean.copy()
    for view, cell in zip(range(3, 180, 9), rng.integers(0, 126, 20), strict=True):
        counts[view, cell : cell + 1 + view % 2] = 60000
    data, _, notes = scanned(counts)
    assert "Replaced 30 readings in bright spots" in notes
    assert relative_error(data[0], -np.log(clean / 2e4)) < 0.002


@pytest.mark.parametrize("blocked", [range(70, 76), [0, 1, 90, 179]])
def test_views_with_no_beam_are_left_out(blocked):
    counts = COUNTS.copy()
    counts[list(blocked)] = 0
    noise = np.random.default_rng(0).normal(100, 3, counts.shape)
    data, g, notes = scanned(counts + noise, flat=20100, dark=100)
    noun = "view" if len(blocked) == 1 else "views"
    assert f"Left out {len(blocked)} {noun} with no beam" in notes
    np.testing.assert_allclose(g.angles, np.delete(G.angles, blocked))
    assert loss(data, g) < 3


def test_the_flats_tell_what_one_count_is():
    rng = np.random.default_rng(0)
    behind_a_pin = 2000 * np.exp(-discs(G, 52, [*DISCS[:3], (90, 0.1, -0.5, 0.07)])[1])
    counts = np.rint(rng.poisson(behind_a_pin) + rng.normal(100, 3, COUNTS.shape))
    data, _, notes = scanned(counts, flat=2100, dark=100, axis=61.3)
    assert "dark level" in notes and "dead" not in notes
    assert np.log(2000 / 5) < data.max() <= np.log(2000) + 1e-4


def test_rings_are_suggested_and_removed_about_as_well_as_by_algotom():
    losses = []
    for seed in range(4):
        gain = 1 + 0.02 * np.random.default_rng(seed).standard_t(3, 128)
        striped, g, notes = scanned(COUNTS * gain)
        assert "rings=True" in notes
        oracle = remove_stripe_based_sorting(striped[0].numpy(), 11)[None]
        losses.append(
            [loss(*scanned(COUNTS * gain, rings=True)[:2]), loss(oracle, g), loss(striped, g)]
        )
    ours, oracle, untreated = np.mean(losses, 0)
    assert ours < min(oracle + 1, untreated - 1)


@pytest.mark.parametrize("table", [[(1, 0, 0, 1)], [(3, 0, 0, 1), (-3, 0, 0, 0.95)]])
def test_removing_rings_spares_a_centred_rim(table):
    sinogram = discs(G, 52, table)[1]
    assert relative_error(scanned(2e4 * np.exp(-sinogram), rings=True)[0][0], sinogram) < 0.005
    striped = sinogram + 0.01 * np.random.default_rng(0).standard_normal(128)
    cleaned = scanned(2e4 * np.exp(-striped), rings=True)[0][0].numpy()
    assert np.abs(cleaned - sinogram).max() < np.abs(striped - sinogram).max() * 1.2


@pytest.mark.parametrize("seed", range(6))
def test_removing_rings_draws_none_beside_a_wire_near_the_axis(seed):
    rng = np.random.default_rng(seed)
    place = rng.uniform(0.2, 0.3) * np.exp(2j * np.pi * rng.random())
    wire = (12, place.real, place.imag, rng.uniform(0.05, 0.15))
    sinogram = discs(G, 52, [(0.5, 0.1, 0, 0.8), wire])[1]
    counts = rng.poisson(2e5 * np.exp(-sinogram)) / 10
    plain, cleaned = (scanned(counts, rings=rings)[0][0] for rings in (False, True))
    assert (cleaned - plain).abs().max() < 0.015


def fan(degrees, cells, axis):
    offset = 2 * ((cells - 1) / 2 - axis)
    return lpd.FanBeam((128, 128), 1, np.radians(degrees), cells, 2, 220, 220, offset)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("g", "radius"),
    [
        (parallel(HALF, 160, 72.4), 60),
        (parallel((HALF + 270) % 360, 160, 88.7), 60),
        (parallel(-WHOLE, 160, 70.2), 60),
        (parallel(WHOLE, 128, 17.6), 95),
        (parallel(np.r_[0:180:0.5], 128, 66.3), 90),
        (fan(np.arange(228.0) + 100, 160, 75.8), 60),
        (fan(WHOLE, 110, 86.4), 70),
    ],
    ids=["half", "wrapped", "backwards", "near the edge", "cut off", "short fan", "half fan"],
)
def test_the_axis_is_found_under_noise_and_stripes(g, radius, seed):
    rng = np.random.default_rng(seed)
    sinogram = -np.log(rng.poisson(3000 * np.exp(-discs(g, radius)[1])) / 3000)
    sinogram += 0.015 * rng.standard_t(3, g.detector_count)
    found = estimate_axis(sinogram, g.replace(detector_offset=0))
    expected = (g.detector_count - 1) / 2 - g.detector_offset / g.detector_spacing
    assert found.column == pytest.approx(expected, abs=0.5)
    assert found.is_sure or radius > g.field_radius


def test_an_axis_in_mere_noise_is_called_unsure():
    counts = np.random.default_rng(0).poisson(2e4, COUNTS.shape)
    assert "unsure" in scanned(counts)[2]


def test_a_tilted_axis_is_followed():
    rows = [discs(parallel(HALF, axis=axis), 52)[1] for axis in np.linspace(66, 60, 40)]
    data, g, notes = scanned(2e4 * np.exp(-np.stack(rows, 1)))
    assert "tilted" in notes and max(loss(data[[row]], g) for row in (0, 13, 39)) < 1


def test_an_even_width_scikit_image_sinogram_is_noticed():
    sinogram = discs(parallel(HALF, axis=64), 52)[1]
    assert read(sinogram, G).record()["axis"] == pytest.approx(64, abs=0.05)
    assert "axis`" not in " ".join(read(sinogram, G, axis=64).notes)


@pytest.mark.parametrize("turn", [1, -1])
def test_a_fan_that_turns_the_other_way_is_noticed(turn):
    g = fan(WHOLE, 160, 79.5)
    sinogram = discs(g.replace(angles=turn * g.angles), 60)[1]
    assert ("direction" in " ".join(read(sinogram, g).notes)) == (turn < 0)


@pytest.mark.parametrize("g", [parallel(np.r_[0:360:1.5], 64, 11), fan(np.r_[0:360:1.5], 64, 50.5)])
def test_half_acquisition_gets_its_whole_field_of_view(g):
    scan = read(discs(g, 46)[1], g, axis="auto")
    wide = scan.geometry
    assert wide.image_shape[0] >= 98
    truth = discs(wide, 46)[0]
    assert psnr_inside(lpd.fbp(scan[0], wide), truth, wide) > 27
    assert psnr_inside(lpd.tv(scan[0], wide, 0.05, 100), truth, wide) > 31
    assert psnr_inside(lpd.load("general", geometry=wide)(scan[0]), truth, wide) > 31


@pytest.mark.parametrize("model", ["fbp", "tv --weight 0.05 --iterations 200", "general"])
def test_an_object_wider_than_the_detector_has_no_bright_rim(cli, model):
    degrees = np.r_[0:180:2.0]
    write_exchange("s.h5", 2e4 * np.exp(-discs(parallel(degrees, 64), 55, DISCS[:1])[1]), degrees)
    said = cli("reconstruct", "s.h5", "out.npy", "--axis", 31.5, "--model", *model.split())
    image, radius = np.load("out.npy")[0], np.hypot(*np.ogrid[-31.5:32, -31.5:32])
    assert "wider" in said
    assert image[(radius > 29) & (radius < 32)].mean() / image[radius < 15].mean() == pytest.approx(
        1, abs=0.3
    )


def test_distant_air_reads_zero_with_the_axis_off_centre():
    g = parallel(HALF, axis=44)
    image = lpd.fbp(discs(g, 38)[1], g)
    assert image[torch.tensor(np.hypot(*np.ogrid[-63.5:64, -63.5:64]) > 50)].mean().abs() < 1e-4


def test_the_real_scans_axes(real_data):
    folder = real_data / "measured"
    fields = {f"{name}s": folder / f"steel-wire/{name}_00001.tiff" for name in ("flat", "dark")}
    for name, options, expected in [
        ("neutron-360.tif", {"angles": "0:360", "layout": "ad", "photons": 46900}, 244.7),
        ("dendrites.mat", {"layout": "da", "input": "line-integrals"}, 628),
        ("steel-wire/tiffs", fields | {"angles": "-88.2:91.8"}, 85.9),
    ]:
        g = lpd.read_scan(folder / name, axis="auto", **options).geometry
        assert (g.detector_count - 1) / 2 - g.detector_offset == pytest.approx(expected, abs=0.5)
