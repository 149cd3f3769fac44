"""The real Triton kernel: on the card under LPD_TEST_GPU=1, and otherwise in the interpreter."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import FAN, PARALLEL, blob, ellipsoids, random_geometry, relative_error
from orbits import BALL, as_parallel, circle, integrals, picture
from scipy.spatial.transform import Rotation

import lpd
from lpd.ct.forward_models import Linear

pytest.importorskip("triton")
ON_A_CARD = bool(os.environ.get("LPD_TEST_GPU"))
DEVICE = torch.device("cuda" if ON_A_CARD else "cpu")
CONE = lpd.ConeBeam((10, 14, 12), 0.5, 7, (15, 20), (0.8, 0.9), 40, 30, (1.0, -2.0), height=0.7)


def projector(g):
    from lpd.ct.projectors.triton import TritonProjector

    return TritonProjector(g, DEVICE)


def random_scan(seed):
    """Slices, cones with every option, and any orbit turned any way."""
    rng = np.random.default_rng(seed)
    shape, centre = tuple(rng.integers(5, 16, 3)), rng.uniform(-2, 2, 3)
    detector = "curved" if seed // 4 % 2 else "flat"
    if seed % 4 == 0:
        return random_geometry(2 * seed + 2).replace(centre=centre[:2])
    if seed % 4 == 1:
        return random_geometry(seed).replace(centre=centre[:2], detector=detector)
    if seed % 4 == 2:
        tilt, feed, slant = rng.uniform(-1, 1, 3) * [50, 6, 20] * rng.integers(2, size=3)
        orbit = {"tilt": tilt, "feed": feed, "slant": slant, "detector": detector}
        return CONE.replace(image_shape=shape, centre=centre, **orbit)
    turn = Rotation.random(random_state=seed).as_matrix()
    vectors = circle(rng.uniform(0, 360, 6), source=[30, 1e5][seed // 4 % 2]) @ turn
    is_parallel = seed // 8 % 2 == 1
    vectors = (as_parallel(vectors) if is_parallel else vectors).reshape(-1, 12)
    return lpd.VectorBeam(shape, 1.1, vectors, (13, 17), parallel=is_parallel, centre=centre)


@pytest.mark.parametrize("seed", range(24))
def test_both_ways_equal_the_native_projector_and_are_transposes(seed):
    g = random_scan(seed)
    ray, native = lpd.RayTransform(g, "triton"), lpd.RayTransform(g, "native")
    x, y = torch.randn(2, *g.image_shape), torch.randn(2, *g.sinogram_shape)
    there, back = ray(x.to(DEVICE)).cpu(), ray.adjoint(y.to(DEVICE)).cpu()
    assert relative_error(there, native(x)) < 1e-4
    assert relative_error(back, native.adjoint(y)) < 1e-4
    assert abs((there * y).sum() - (x * back).sum()) < 1e-6 * there.norm() * y.norm()


@pytest.mark.parametrize("seed", range(4))
def test_a_slice_matches_the_closed_form(seed):
    g = random_geometry(seed)
    g = g.replace(detector="curved") if seed == 3 else g
    image, sinogram = blob(g)
    assert relative_error(lpd.RayTransform(g, "triton")(image), sinogram) < 0.02


def test_volumes_match_the_closed_form():
    g = lpd.ConeBeam((24, 28, 28), 1.0, 4, (28, 32), 2.0, 90, 70)
    volume, expected = ellipsoids(g)
    assert relative_error(lpd.RayTransform(g, "triton")(volume), expected) < 0.04
    vectors = circle([10, 130, 250], tilt=55)
    g = lpd.VectorBeam((24, 32, 32), 1.0, vectors.reshape(-1, 12), (30, 40))
    result = lpd.RayTransform(g, "triton")(picture(BALL, g.image_shape))
    assert relative_error(result, integrals(BALL, vectors, 30)) < 0.04


def test_a_cards_tiles_give_the_same():
    from lpd.ct.projectors.triton import GPU_TILE

    g = CONE.replace(angles=2, detector_shape=(5, 11), tilt=50)
    ours, native = projector(g), lpd.RayTransform(g, "native")
    ours.tile = GPU_TILE
    x, y = torch.randn(2, *g.image_shape), torch.randn(2, *g.sinogram_shape)
    assert relative_error(ours.project(x), native(x)) < 1e-4
    assert relative_error(ours.backproject(y), native.adjoint(y)) < 1e-4


def test_channels_stacks_and_empty_batches():
    x = torch.randn(3, 4, *FAN.image_shape, device=DEVICE)
    for g, images in [(FAN, x[:, 1:2]), (FAN, x.mT), (FAN.stacked(4), x), (FAN, x[:0])]:
        ours, native = (lpd.RayTransform(g, name)(images) for name in ("triton", "native"))
        torch.testing.assert_close(ours, native, rtol=0, atol=1e-3)


def test_gradients_in_double_precision():
    ray = lpd.RayTransform(lpd.FanBeam((4, 3), 1.0, 3, 5, 1.5, 9, 7), "triton")
    x = torch.randn(4, 3, dtype=torch.float64, device=DEVICE, requires_grad=True)
    assert torch.autograd.gradcheck(ray, x, nondet_tol=1e-12, fast_mode=True)


@pytest.mark.slow
def test_it_compiles_into_one_graph_with_the_papers_network():
    op = Linear(PARALLEL, "triton")
    model = lpd.new_model("primal_dual", op, iterations=2, width=4).to(DEVICE)
    data, results = torch.rand(2, *PARALLEL.sinogram_shape, device=DEVICE), []
    for each in (model, torch.compile(model, fullgraph=True, backend="aot_eager")):
        results.append(torch.autograd.grad(each(data).square().sum(), [*model.parameters()]))
    torch.testing.assert_close(*results, rtol=1e-2, atol=1e-3)


@pytest.fixture
def deterministic():
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


@pytest.mark.parametrize("size", [1, 1e-25, 1e25])
def test_deterministic_sums_do_not_depend_on_the_order(deterministic, size):
    g = CONE.replace(angles=np.array([0.1, 1.0, 2.0, 3.3, 5.0]))
    y = size * torch.randn(2, *g.sinogram_shape)
    y[1] = 0
    sums = []
    for tile in [(128, 4), (256, 8)]:  # Each adds in an order of its own.
        ours = projector(g)
        ours.tile = tile
        sums.append(ours.backproject(y))
    assert torch.equal(*sums) and not sums[0][1].any()
    assert relative_error(sums[0], lpd.RayTransform(g, "native").adjoint(y)) < 1e-4
    with np.errstate(invalid="ignore"):
        assert ours.backproject(y * np.nan).isnan().all()


@pytest.mark.skipif(sys.platform != "linux", reason="needs memory that is free until it is used")
def test_indices_hold_past_two_to_the_31():
    shape = 2100, 1024, 1024
    vectors = [[0, -1, 0, 500.5, 0, 1040.5, 1, 0, 0, 0, 0, 1]]  # along the rows of slice 2090
    ours = projector(lpd.VectorBeam(shape, 1.0, vectors, (1, 1), parallel=True))
    ours.tile = 2, 256
    if ON_A_CARD:
        volume = torch.zeros(1, *shape, device=DEVICE)
    else:
        volume = torch.from_numpy(np.zeros((1, *shape), np.float32))
    volume[0, 2090, :, 1012] = 1
    assert ours.project(volume).item() == 1024
    ours.launch(volume, torch.full((1, 1, 1, 1), 2.0, device=DEVICE), transposed=True)
    assert (volume[0, 2090, :, 1012] == 3).all() and volume[0, 2089:2092].sum() == 3 * 1024


COMPILING = """
import sys, torch, triton, lpd
from triton.backends.compiler import GPUTarget
from lpd.ct.projectors.triton import TritonProjector, trace

target = GPUTarget(*eval(sys.argv[1]))
fan = lpd.FanBeam((8, 8), 1, 4, 9, 1, 50, 50)
cone = lpd.ConeBeam((2100, 1024, 1024), 1, 4, (9, 9), 1, 5e3, 5e3, detector="curved")
for g, transposed, sums in [(fan, False, "fp32"), (fan, True, "i64"), (cone, False, "fp32"),
                            (cone, True, "fp32")]:
    constants = TritonProjector(g, torch.device("cpu")).constants(transposed)
    types = dict.fromkeys(trace.arg_names, "i32") | dict.fromkeys(constants, "constexpr")
    types |= {"volumes": "*" + sums, "data": "*fp32", "table": "*fp32"}
    code = triton.compile(triton.compiler.ASTSource(trace, types, constants), target).asm
    print(len(code.get("cubin") or code["hsaco"]), "f64" in code["ttir"])
"""


@pytest.mark.slow
@pytest.mark.parametrize("target", [("cuda", 80, 32), ("cuda", 90, 32), ("hip", "gfx942", 64)])
def test_it_compiles_for_cards(target, tmp_path):
    settings = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    settings["PYTHONPATH"] = str(Path(lpd.__file__).parents[1])  # It may not be installed.
    command = [sys.executable, "-c", COMPILING, repr(target)]
    done = subprocess.run(command, env=settings, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    sizes, uses_doubles = zip(*map(str.split, done.stdout.splitlines()), strict=True)
    assert len(sizes) == 4 and min(map(int, sizes)) > 1000 and set(uses_doubles) == {"False"}
