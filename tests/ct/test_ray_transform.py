import copy

import numpy as np
import pytest
import torch
from helpers import FAN, PARALLEL, blob, random_geometry, relative_error

import lpd


@pytest.fixture
def astra():
    return pytest.importorskip("astra")


@pytest.fixture(params=["native", "astra"])
def backend(request):
    if request.param == "astra":
        pytest.importorskip("astra")
    return request.param


def astra_projection(astra, kernel, rays, g, image):
    height, width = (side * g.pixel_size / 2 for side in g.image_shape)
    volume = astra.create_vol_geom(*g.image_shape, -width, width, -height, height)
    return astra.create_sino(image.numpy(), astra.create_projector(kernel, rays, volume))[1]


@pytest.mark.parametrize("seed", range(20))
def test_matches_the_closed_form(seed, backend):
    g = random_geometry(seed)
    image, sinogram = blob(g)
    assert relative_error(lpd.RayTransform(g, backend)(image), sinogram) < 0.05


@pytest.mark.parametrize("seed", range(20))
def test_adjoint_is_the_transpose(seed, backend):
    g = random_geometry(seed)
    ray = lpd.RayTransform(g, backend)
    x, y = torch.randn(g.image_shape).double(), torch.randn(g.sinogram_shape).double()
    gap = (ray(x) * y).sum() - (x * ray.adjoint(y)).sum()
    assert abs(gap) < (1e-12 if backend == "native" else 1e-5) * ray(x).norm() * y.norm()


@pytest.mark.parametrize("seed", range(12))
def test_follows_astras_conventions(seed, astra):
    g = random_geometry(seed).replace(detector_offset=0)
    cells = g.detector_spacing, g.detector_count, g.angles
    if isinstance(g, lpd.FanBeam):
        rays = astra.create_proj_geom("fanflat", *cells, g.source_distance, g.detector_distance)
        image, kernel, tolerance = blob(g)[0], "line_fanflat", 0.05
    else:  # The same kernel as ours, so even white noise agrees.
        rays = astra.create_proj_geom("parallel", *cells)
        image, kernel, tolerance = torch.randn(g.image_shape), "linear", 1e-3
    expected = astra_projection(astra, kernel, rays, g, image)
    assert relative_error(lpd.RayTransform(g, "native")(image), expected) < tolerance


def test_each_fan_ray_is_astras_joseph_ray(astra):
    image = torch.randn(FAN.image_shape)
    source, centre, step = np.split(FAN.vectors()[:, None], 3, axis=2)
    cells = centre + step * (np.arange(36)[:, None] - 17.5)
    direction = (cells - source) / np.linalg.norm(cells - source, axis=2, keepdims=True)
    vectors = np.dstack([direction, cells, direction[..., ::-1] * [1, -1]]).reshape(-1, 6)
    rays = astra.create_proj_geom("parallel_vec", 1, vectors)
    expected = astra_projection(astra, "linear", rays, FAN, image).reshape(24, 36)
    assert relative_error(lpd.RayTransform(FAN)(image), expected) < 1e-3


def test_rays_along_pixel_rows_and_repeated_views():
    g = lpd.ParallelBeam((5, 5), 2.0, np.radians([0, 90, 180, 360]), 5, 2.0)
    image = torch.rand(5, 5)
    columns, rows = 2 * image.sum(0), 2 * image.sum(1)
    expected = torch.stack([columns, rows.flip(0), columns.flip(0), columns])
    torch.testing.assert_close(lpd.RayTransform(g)(image), expected)


def test_gradients_of_first_and_second_order():
    ray = lpd.RayTransform(lpd.FanBeam((4, 5), 1.0, 3, 7, 1.5, 20, 10))
    x = torch.randn(4, 5, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(ray, x)
    assert torch.autograd.gradgradcheck(lambda x: ray.adjoint(ray(x) ** 2), x)


def test_any_leading_axes_and_strides(backend):
    ray = copy.deepcopy(lpd.RayTransform(PARALLEL, backend))
    x = torch.randn(2, 3, 22, 18).mT
    torch.testing.assert_close(ray(x)[1, 2], ray(x[1, 2].contiguous()))
    assert ray(x[:0]).shape == (0, 3, 12, 33)
    assert ray(x.bfloat16()).dtype == torch.float32


@pytest.mark.parametrize("shape", [(200, 200), (180, 230)])
def test_a_batch_that_takes_several_calls_equals_its_samples(shape):
    ray = lpd.RayTransform(lpd.ParallelBeam(shape, 1.0, 7, 300, 1.0), "native")
    x, y = torch.randn(7, *shape), torch.randn(7, 7, 300)
    assert torch.equal(ray(x), torch.stack([ray(image) for image in x]))
    assert torch.equal(ray.adjoint(y), torch.stack([ray.adjoint(sinogram) for sinogram in y]))


def test_transposed_input_is_named():
    with pytest.raises(lpd.LpdError, match="Swap the last two axes"):
        lpd.RayTransform(PARALLEL).adjoint(torch.zeros(33, 12))


@pytest.mark.parametrize("seed", range(4))
def test_repr_rebuilds_the_geometry(seed):
    g = random_geometry(seed)
    assert eval(repr(g), {"FanBeam": lpd.FanBeam, "ParallelBeam": lpd.ParallelBeam}) == g
    assert g != g.replace(pixel_size=g.pixel_size / 2)


@pytest.mark.parametrize(
    "change",
    [
        {"pixel_size": 0},
        {"angles": 2.5},
        {"angles": [0, np.nan]},
        {"image_shape": (4,)},
        {"detector_count": 10**9},
        {"source_distance": 20},
    ],
)
def test_impossible_geometry_names_the_argument(change):
    with pytest.raises(lpd.LpdError, match=next(iter(change))):
        FAN.replace(**change)
