"""ASTRA's CUDA projectors, and the methods that iterate with them."""

import warnings

import astra_stand_in
import cuda_stand_in
import numpy as np
import pytest
import torch
from helpers import FAN, PARALLEL, blob, discs, psnr_inside, random_geometry, relative_error
from orbits import as_parallel, circle

import lpd
from lpd.common.errors import Diverged
from lpd.ct.forward_models import Linear
from lpd.ct.projectors.choice import resolve_backend

pytest.importorskip("astra")
CONE = lpd.ConeBeam((20, 24, 28), 0.5, 9, (30, 40), (0.8, 0.9), 40, 30, (1.0, -2.0), height=0.7)
PARALLEL_RAYS = as_parallel(circle(np.arange(9) * 40, tilt=20, source=1e5)).reshape(-1, 12)
VOLUMES = {
    "cone": CONE,
    "helix": CONE.replace(feed=6, centre=(1, -1)),
    "laminography": CONE.replace(tilt=25, slant=10),
    "curved": CONE.replace(detector="curved"),
    "parallel": lpd.VectorBeam((20, 24, 28), 1.0, PARALLEL_RAYS, (30, 40), parallel=True),
}
CURVED_FAN = lpd.FanBeam((40, 44), 1.0, 20, 90, 1.2, 50, 60, 6.0, "curved", centre=(2, -1))
WIDE_FAN = lpd.FanBeam((32, 32), 1.0, 30, 120, 1.0, 30, 30)


@pytest.fixture(params=["auto", "tomosipo"])
def backend(request, gpu):
    if request.param == "tomosipo":
        pytest.importorskip("tomosipo")
        if torch.cuda.get_device_name() == "Stand-in":
            pytest.skip("tomosipo needs a real GPU")
    return request.param


@pytest.mark.parametrize("seed", range(6))
def test_slices_match_the_closed_form_and_the_native_gradient(backend, seed):
    g, scales = random_geometry(seed), torch.arange(1.0, 4.0)[:, None, None]
    image, sinogram = blob(g)
    x = (scales * image).cuda().requires_grad_()
    y = lpd.RayTransform(g, backend)(x)
    y.backward((scales * sinogram).cuda())
    assert y.is_cuda and x.grad.is_cuda
    assert relative_error(y.detach().cpu(), scales * sinogram) < 0.03
    assert relative_error(x.grad.cpu(), lpd.RayTransform(g).adjoint(scales * sinogram)) < 0.15


@pytest.mark.parametrize("g", [*VOLUMES.values(), CURVED_FAN], ids=[*VOLUMES, "curved fan"])
def test_any_orbit_matches_the_native_projector(backend, g):
    if backend == "tomosipo" and g.is_curved:
        pytest.skip("tomosipo has no curved detector")
    axes = np.ix_(*(np.linspace(-1.2, 0.8 + 0.1 * i, n) for i, n in enumerate(g.image_shape)))
    image = torch.tensor(np.exp(-9 * sum(axis**2 for axis in axes))).float()
    native, ray = lpd.RayTransform(g, "native"), lpd.RayTransform(g, backend)
    data = native(image)
    assert relative_error(ray(image.cuda()).cpu(), data) < 0.02
    assert relative_error(ray.adjoint(data.cuda()).cpu(), native.adjoint(data)) < 0.12


def test_what_astra_lacks_is_refused_or_goes_another_way(stand_in):
    many = lpd.ConeBeam((2, 2, 2), 1.0, 16385, (1, 1), 1.0, 40, 30)
    for g, lack in [(CURVED_FAN, "no curved fan"), (many, "more than 16384 views")]:
        with pytest.raises(lpd.LpdError, match=lack):
            lpd.RayTransform(g, "astra")
        assert resolve_backend("auto", torch.device("cuda"), g) != "astra"
    lpd.RayTransform(lpd.ParallelBeam((2, 2), 1.0, 16385, 1, 1.0)).adjoint(
        torch.ones(16385, 1, device="cuda")
    )
    assert astra_stand_in.calls[-1] == (16385, 1)  # in 2D, whose textures are larger


@pytest.mark.parametrize(("g", "calls"), [(PARALLEL, 1), (FAN, 5), (CONE, 5)])
def test_a_batch_takes_few_calls_and_no_wait_of_our_own(stand_in, g, calls):
    ray, images = lpd.RayTransform(g), torch.rand(5, *g.image_shape).cuda()
    ray(images)
    astra_stand_in.calls.clear()
    cuda_stand_in.waits.clear()
    ray(images)
    assert len(astra_stand_in.calls) == calls and cuda_stand_in.waits == []


def test_work_on_another_stream_is_waited_for(stand_in, monkeypatch):
    ray, image = lpd.RayTransform(FAN), torch.rand(FAN.image_shape).cuda()
    ray(image)
    monkeypatch.setattr(torch.cuda, "default_stream", lambda: None)
    cuda_stand_in.waits.clear()
    ray(image)
    assert cuda_stand_in.waits == ["synchronize"]


@pytest.mark.parametrize("g", [FAN, CONE], ids=["2D", "3D"])
def test_a_failure_is_tried_again_and_then_raised(stand_in, g):
    ray, image = lpd.RayTransform(g), torch.rand(g.image_shape).cuda()
    expected = ray(image)
    astra_stand_in.failures += ["Error allocating GPU memory"]
    assert torch.equal(ray(image), expected)
    astra_stand_in.failures += ["Error allocating GPU memory"] * 2
    with pytest.raises(lpd.LpdError, match=r"ASTRA failed: .*Error allocating") as raised:
        ray(image)
    assert isinstance(raised.value, torch.OutOfMemoryError)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "settings"),
    [
        ("tv", {"weight": 0.002, "iterations": 200}),
        ("tv", {"weight": 0.002, "iterations": None}),
        ("pwls", {"weight": 0.1, "iterations": 40}),
        ("sirt", {"iterations": 60}),
        ("cgls", {"iterations": 100}),
        ("pnp", {"weight": 0.5, "iterations": 4}),
        ("general", {}),
    ],
)
def test_iterative_methods_converge_on_a_wide_fan(gpu, method, settings):
    truth, sinogram = discs(WIDE_FAN, 15)
    if method == "general":
        model = lpd.load("general", geometry=WIDE_FAN)
    else:
        model = lpd.new_model(method, WIDE_FAN, **settings)
    with torch.no_grad():
        on_cpu = psnr_inside(model(sinogram), truth, WIDE_FAN)
        image = model.cuda()(torch.tensor(sinogram).cuda())
    assert image.is_cuda and psnr_inside(image.cpu(), truth, WIDE_FAN) > on_cpu - 4


class Unmatched(Linear):
    """A user's own operator, whose adjoint is a pixel off."""

    def adjoint_derivative(self, f, h):
        return super().adjoint_derivative(f, h).roll(1, -1)


@pytest.mark.slow
@pytest.mark.parametrize("iterations", [1000, None])
def test_tv_says_when_it_diverges(iterations):
    tv, sinogram = lpd.Method.known["tv"](0.002, iterations), torch.tensor(discs(WIDE_FAN, 15)[1])
    matched, unmatched = Linear(WIDE_FAN), Unmatched(WIDE_FAN)
    with warnings.catch_warnings():
        warnings.simplefilter("error", Diverged)
        tv(matched, sinogram[None, None] * matched.scale)
    with pytest.warns(Diverged, match="TV diverged"):
        tv(unmatched, sinogram[None, None] * unmatched.scale)
