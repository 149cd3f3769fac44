"""Interpolation along a column, on each kind of vector register that this CPU can run."""

import os
import subprocess
import sys

import numpy as np
import pytest
from llvmlite.binding import get_host_cpu_features
from numba import njit

from lpd.simd.columns import add_sampled, add_spread, padded, whole_registers

PICKS = """
import numba, numpy as np
from lpd.simd.registers import load, pick_near, store

@numba.njit
def pick(out, source, offsets):
    store(out, 0, pick_near(source, 3, load(offsets, 0)))

rng, out = np.random.default_rng(0), np.zeros(16, "f")
for step in np.linspace(0, 1.95, 50):
    source, offsets = rng.random(64, "f"), np.floor(rng.random() + step * np.arange(16))
    pick(out, source, offsets.astype("f"))
    assert (out == source[3 + offsets.astype(int)]).all()
print(pick.inspect_asm(pick.signatures[0]))
"""


@pytest.mark.parametrize("feature", ["avx2", "avx512f"])
def test_near_values_are_picked_by_permutes_and_not_one_by_one(feature):
    if not get_host_cpu_features().get(feature):
        pytest.skip(f"needs {feature}")
    cpu = {"NUMBA_CPU_NAME": "x86-64", "NUMBA_CPU_FEATURES": f"+avx,+avx2,+{feature}"}
    code = subprocess.check_output([sys.executable, "-c", PICKS], env=os.environ | cpu, text=True)
    assert "vperm" in code and "vinsertps" not in code


@njit
def both_ways(sampled, spread, voxels, cells, slices, rows, start, step):
    add_sampled(sampled, 0, rows, voxels, slices, start, step)
    add_spread(spread, 0, 0, 0.25, slices + 1, cells, rows, start, step)


def test_sampling_is_linear_interpolation_and_spreading_is_its_transpose():
    rng = np.random.default_rng(0)
    for _ in range(500):
        slices, rows = rng.integers(1, 70, 2)
        step = np.exp(rng.uniform(-3, 2))
        start = rng.uniform(-step * rows - 3, slices + 4)
        weights = np.maximum(1 - abs(start + step * np.c_[:rows] - np.r_[1 : slices + 1]), 0)
        x, y = rng.random(slices, "f"), rng.random(rows, "f")
        sampled, spread = (np.zeros(whole_registers(n), "f") for n in (rows, slices + 2))
        columns = (np.pad(each, (1, padded(len(each)) - len(each) - 1)) for each in (x, y))
        both_ways(sampled, spread, *columns, slices, rows, start, step)
        np.testing.assert_allclose(sampled[:rows], weights @ x, atol=1e-4)
        np.testing.assert_allclose(spread[1 : slices + 1], y @ weights, atol=1e-4)
