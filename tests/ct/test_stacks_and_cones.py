"""The kernels that put slices in the lanes, and the cone beam."""

import os
import pickle
import subprocess
import sys

import numpy as np
import pytest
import torch
from helpers import blob, ellipsoids, random_geometry, relative_error

import lpd
from lpd.ct.geometry import geometry_from_dict
from lpd.ct.projectors.native import NativeProjector

CONE = lpd.ConeBeam((30, 40, 44), 1.0, 120, (48, 72), 1.6, 150, 100)


def random_cone(seed):
    rng = np.random.default_rng(seed)
    return lpd.ConeBeam(
        rng.integers(1, [40, 20, 20]),
        rng.uniform(0.5, 2),
        rng.uniform(-7, 7, 5),
        rng.integers(1, [70, 30]),
        np.exp(rng.uniform(-1.5, 2, 2)),
        rng.uniform(30, 100),
        rng.uniform(0, 100),
        rng.uniform(-6, 6, 2),
        rng.uniform(-6, 6),
    )


@pytest.mark.parametrize("seed", range(12))
def test_a_stack_gives_what_its_slices_give_alone(seed):
    g, count = random_geometry(seed), [16, 19, 35][seed % 3]
    ray, x = lpd.RayTransform(g), torch.rand(count, *g.image_shape)
    y = torch.randn(count, *g.sinogram_shape)
    for apply, stack in [(ray, x), (ray.adjoint, y), (lambda each: lpd.fbp(each, g), y)]:
        assert relative_error(apply(stack), torch.stack([apply(each) for each in stack])) < 2e-5


def test_a_few_slices_share_the_lanes_only_where_symmetry_does_not_help():
    symmetric = lpd.ParallelBeam((32, 32), 1, 24, 46, 1)
    for g, kind in [(symmetric, "Mirrored"), (random_geometry(3), "Stacked")]:
        ((projector, _),) = NativeProjector(g)._shares(4)
        assert type(projector).__name__.startswith(kind)


@pytest.mark.parametrize("seed", range(20))
def test_the_cones_adjoint_is_its_transpose(seed):
    g = random_cone(seed)
    ray = lpd.RayTransform(g)
    x, y = (torch.rand(2, *s, dtype=torch.float64) for s in (g.image_shape, g.sinogram_shape))
    assert (ray(x) * y).sum().item() == pytest.approx((x * ray.adjoint(y)).sum().item(), rel=1e-10)
    assert relative_error(ray.adjoint(y.float()) + 1, ray.adjoint(y) + 1) < 1e-5


@pytest.mark.parametrize(
    "g", [CONE, CONE.replace(detector_offset=(5.0, -7.0), detector_spacing=(4.5, 1.3))]
)
def test_the_cone_projector_matches_exact_integrals(g):
    volume, integrals = ellipsoids(g)
    finer = lpd.RayTransform(g.refined(2))(ellipsoids(g.refined(2))[0])
    assert relative_error(lpd.RayTransform(g)(volume), integrals) < 0.04
    assert relative_error(finer, integrals) < 0.02


@pytest.mark.parametrize(
    "g",
    [
        CONE,
        CONE.replace(angles=np.radians(np.r_[40:260:2])),
        CONE.replace(detector_shape=(48, 44), detector_offset=(3.0, 24.0)),
        CONE.replace(detector_shape=(160, 72), detector_spacing=(0.5, 1.6)),
    ],
    ids=["whole turn", "short scan", "displaced", "fine rows"],
)
def test_fdk_inverts_exact_integrals(g):
    volume, integrals = ellipsoids(g)
    result = lpd.fbp(integrals, g, "ramp")
    assert relative_error(result, volume) < 0.12
    assert abs(result[volume > 0.99].mean() / volume[volume > 0.99].mean() - 1) < 0.02


def test_the_mid_plane_is_the_fan_beam():
    g = CONE.replace(image_shape=(7, 40, 44), detector_shape=(9, 72), detector_offset=2.0)
    fan = lpd.FanBeam((40, 44), 1.0, 120, 72, 1.6, 150, 100, 2.0)
    x, y = torch.rand(g.image_shape), torch.rand(g.sinogram_shape)
    assert relative_error(lpd.RayTransform(g)(x)[4], lpd.RayTransform(fan)(x[3])) < 1e-5
    assert relative_error(lpd.fbp(y, g)[3], lpd.fbp(y[4], fan)) < 1e-4


@pytest.mark.parametrize("seed", range(6))
def test_fdk_is_the_same_with_gradients_and_in_slabs(seed):
    g = random_cone(seed)
    y = torch.rand(g.sinogram_shape)
    whole = lpd.fbp(y, g)
    torch.testing.assert_close(lpd.fbp(y.clone().requires_grad_(), g), whole, atol=1e-4, rtol=1e-3)
    slab = range(len(whole) // 3, len(whole) // 2 + 1)
    rows = g.rows_that_see(slab)
    part = lpd.fbp(y[rows.start : rows.stop], g.part(slab, rows))
    torch.testing.assert_close(part, whole[slab.start : slab.stop], atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize("seed", range(6))
def test_a_part_of_a_cone_is_that_part_of_the_whole(seed):
    g = random_cone(seed).replace(image_shape=(20, 9, 8), detector_rows=30, height=0)
    part = g.part(range(11, 18), range(6, 30))
    x, y = torch.zeros(g.image_shape), torch.zeros(g.sinogram_shape)
    x[11:18], y[7:] = torch.rand(7, 9, 8), torch.rand(y[7:].shape)
    whole, own = lpd.RayTransform(g), lpd.RayTransform(part)
    pairs = [(own(x[11:18]), whole(x)[6:]), (own.adjoint(y[6:]), whole.adjoint(y)[11:18])]
    for result, expected in [*pairs, (lpd.fbp(y[6:], part), lpd.fbp(y, g)[11:18])]:
        torch.testing.assert_close(result, expected, atol=1e-3, rtol=1e-3)


def test_a_cone_rebuilds_from_its_repr_and_its_values():
    g = random_cone(1)
    assert eval(f"lpd.{g!r}") == geometry_from_dict(g.to_dict()) == pickle.loads(pickle.dumps(g))
    with pytest.raises(lpd.LpdError, match="slices, rows, columns"):
        g.replace(image_shape=(4, 4))
    with pytest.raises(lpd.LpdError, match="has no cone beam"):
        lpd.RayTransform(g, "astra")


def test_a_curved_detector_matches_the_closed_form():
    g = lpd.FanBeam((48, 48), 1.0, 120, 130, 1.2, 50, 60, 3.0, detector="curved")
    image, sinogram = blob(g)
    assert relative_error(lpd.RayTransform(g)(image), sinogram) < 0.01
    assert relative_error(lpd.fbp(sinogram, g, "ramp"), image) < 0.02
    assert relative_error(lpd.fbp(sinogram, g.replace(detector="flat"), "ramp"), image) > 0.02


@pytest.mark.slow
def test_a_cpu_without_wide_vectors_gives_the_same_results(tmp_path):
    program = """
import sys, torch, lpd
torch.manual_seed(0)
fan = lpd.FanBeam((20, 24), 1, 9, 40, 1.5, 90, 70, 0.7)
cone = lpd.ConeBeam((18, 9, 8), 1, 5, (21, 14), 1.5, 90, 70)
x, y = torch.rand(16, 20, 24), torch.rand(21, 5, 14)
rays = lpd.RayTransform(cone)
results = lpd.fbp(lpd.RayTransform(fan)(x), fan), rays(rays.adjoint(y))
"""
    plain = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path), "CC": "false"}
    line = [sys.executable, "-c", program + "torch.save(results, 'plain.pt')"]
    subprocess.run(line, env=os.environ | plain, check=True)
    here = {}
    exec(program, here)
    torch.testing.assert_close(torch.load("plain.pt"), here["results"], atol=1e-4, rtol=1e-4)


@pytest.mark.filterwarnings("ignore:builtin type")
def test_the_cone_agrees_with_rtk():
    pytest.importorskip("itk", reason="needs the benchmarks extra")
    from rtk_oracle import Rtk

    g = CONE.replace(detector_offset=(2.5, -1.0))
    (volume, integrals), rtk = ellipsoids(g), Rtk(g)
    assert relative_error(lpd.RayTransform(g)(volume), rtk.project(volume)) < 0.01
    inside = np.broadcast_to(g.field_of_view(), g.image_shape) & (volume.numpy() > 0)
    assert relative_error(lpd.fbp(integrals, g, "ramp")[inside], rtk.fdk(integrals)[inside]) < 0.02
