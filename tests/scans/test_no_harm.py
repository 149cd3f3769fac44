"""What lpd does unasked leaves a flawless scan alone."""

from pathlib import Path

import numpy as np
import pytest
from flawless import actions, flawless_scan
from helpers import discs, parallel

import lpd

PLAIN = {"input": "line-integrals", "layout": "ad"}


def read(values, degrees, **flags):
    np.save("scan.npy", values)
    return lpd.read_scan("scan.npy", angles=degrees, angle_unit="degrees", **flags)


# The last are scans on which a repair or a roll was once invented.
@pytest.mark.parametrize("seed", [*range(1000, 1012), 4, 10, 21, 31, 51, 67, 155])
def test_a_flawless_scan_is_left_alone(seed):
    assert actions(flawless_scan(seed), Path()) == set()


@pytest.mark.parametrize("order", ["rising", "dose-symmetric"])
def test_a_small_pore_in_few_views_is_kept_and_a_zinger_beside_it_is_not(order):
    degrees = np.arange(-90.0, 90, 6)
    degrees = degrees if order == "rising" else np.array(sorted(degrees, key=abs))
    table = [(0.02, 0, 0, 0.85), (-1, 0.5, 0.25, 0.03), (1, -0.4, -0.4, 0.03)]
    clean = discs(parallel(degrees, 96), 48, table, mu=0.1)[1]
    hit = clean.copy()
    hit[7, 9] -= 1
    scan = read(hit, degrees, **PLAIN)
    assert np.abs(scan[0].numpy() - clean).max() < 0.05 and "Replaced 1 reading" in str(scan.notes)


def test_rare_counts_are_no_dead_cells():
    degrees = np.arange(-60.0, 61, 10)
    rate = discs(parallel(degrees, 64), 16)[1]
    counts = np.random.default_rng(0).poisson(0.2 * rate / rate.max(), (8, *rate.shape))
    scan = read(counts.astype("f"), degrees, input="line-integrals", layout="sad")
    assert np.array_equal(scan[:], counts) and "cannot be told" in str(scan.notes)


@pytest.mark.slow
def test_tvs_own_weight_smooths_a_map_of_few_counts():
    g = parallel(np.arange(0, 180, 12.0), 64)
    truth, rate = discs(g, 14, [(1, 0, 0, 1)], mu=0.1)
    counts = np.random.default_rng(0).poisson(rate).astype("f")
    inside = lpd.tv(counts, g)[26:38, 26:38]
    assert inside.std() < 0.15 * inside.mean() and inside.mean() > 0.7 * truth.max()


@pytest.mark.parametrize(("noise", "said"), [(0.005, "ahead of"), (30, "cannot rank")])
def test_the_check_ranks_only_what_it_can(cli, noise, said):
    clean = discs(parallel(np.arange(24) * 7.5, 48), 22)[1]
    np.save("scan.npy", clean + np.random.default_rng(0).normal(0, noise, clean.shape))
    flags = "--angles 0:172.5 --layout ad --input line-integrals --check"
    printed = cli("reconstruct", "scan.npy", "out.npy", *flags.split())
    assert said in printed and ("loses" not in printed or noise < 1)
