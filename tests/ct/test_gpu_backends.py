"""tomosipo's geometry, the probe, and the choice of a backend."""

import sys

import numpy as np
import pytest
import torch
from helpers import FAN, PARALLEL, blob, random_geometry, relative_error

import lpd
from lpd.ct.projectors import choice
from lpd.ct.projectors.native import native_projector
from lpd.ct.projectors.probe import check_against_native
from lpd.ct.projectors.tomosipo import TomosipoProjector, tomosipo_geometry

CONE = lpd.ConeBeam((20, 24, 28), 0.5, 9, (30, 40), (0.8, 0.9), 40, 30, (1.0, -2.0), height=0.7)
ORBITS = [CONE, CONE.replace(feed=6, centre=(1, -1)), CONE.replace(tilt=25, slant=10)]


class OnTheCpu:
    """Runs a tomosipo geometry, as ASTRA's 3D vectors, through ASTRA's 2D CPU kernels."""

    def __init__(self, volume, rays):
        astra = pytest.importorskip("astra")
        rays, volume = rays.to_astra(), volume.to_astra()
        vectors, window = rays["Vectors"], volume["option"]
        assert not vectors[:, [2, 5, 8, 9, 10]].any() and (vectors[:, 11] == 1).all()
        assert window["WindowMaxZ"] == -window["WindowMinZ"] == rays["DetectorRowCount"] / 2
        is_fan = rays["type"] == "cone_vec"
        flat = astra.create_proj_geom(
            "fanflat_vec" if is_fan else "parallel_vec",
            rays["DetectorColCount"],
            vectors[:, [0, 1, 3, 4, 6, 7]],
        )
        edges = [window[f"Window{end}{axis}"] for axis in "XY" for end in ("Min", "Max")]
        grid = astra.create_vol_geom(volume["GridRowCount"], volume["GridColCount"], *edges)
        self.astra, self.slices = astra, volume["GridSliceCount"]
        self.id = astra.create_projector("line_fanflat" if is_fan else "linear", flat, grid)

    # ASTRA's 3D volumes have y growing with the row, and its 2D ones falling.
    def __call__(self, images, out):
        assert len(images) == self.slices
        for image, result in zip(images, out, strict=True):
            result[:] = torch.tensor(self.astra.create_sino(image.flip(0).numpy(), self.id)[1])

    def T(self, sinograms, out):
        for sinogram, result in zip(sinograms, out, strict=True):
            image = self.astra.create_backprojection(sinogram.numpy(), self.id)[1]
            result[:] = torch.tensor(image).flip(0)


@pytest.mark.parametrize("seed", range(10))
def test_tomosipos_geometry_equals_ours(seed, monkeypatch):
    pytest.importorskip("tomosipo")
    g = random_geometry(seed)
    projector = TomosipoProjector(g, torch.device("cpu"))
    projector._operators = {n: OnTheCpu(*tomosipo_geometry(g, n)) for n in (1, 3)}
    images, ours = torch.rand(3, *g.image_shape), lpd.RayTransform(g, "astra")
    assert relative_error(projector.project(images), ours(images)) < 1e-3
    assert relative_error(projector.backproject(ours(images)), ours.adjoint(ours(images))) < 1e-3
    assert relative_error(projector.project(blob(g)[0][None])[0], blob(g)[1]) < 0.05


@pytest.mark.parametrize("g", ORBITS)
def test_tomosipos_cone_equals_ours(g):
    """ASTRA has no CPU cone, so its rays are followed through a Gaussian in closed form."""
    pytest.importorskip("tomosipo")
    volume, rays = (each.to_astra() for each in tomosipo_geometry(g, 1))
    centre, sigma = np.array([2.0, -3.0, 1.5]), 2.0
    z, y, x = np.meshgrid(*(np.arange(n) - (n - 1) / 2 for n in g.image_shape), indexing="ij")
    assert [volume["option"][f"WindowMax{axis}"] for axis in "ZYX"] == [10, 12, 14]
    image = np.exp(-np.square(np.stack([x, y, z], -1) - centre).sum(-1) / (2 * sigma**2))

    source, middle, u, v = (part[:, None] for part in np.split(rays["Vectors"], 4, 1))
    rows, cells = (np.arange(n) - (n - 1) / 2 for n in g.detector_shape)
    ray = middle + u * cells[:, None] + v * rows[:, None, None, None] - source
    miss = np.linalg.norm(np.cross(ray, centre - source), axis=-1) / np.linalg.norm(ray, axis=-1)
    integrals = np.sqrt(2 * np.pi) * sigma * g.pixel_size * np.exp(-(miss**2) / (2 * sigma**2))
    assert relative_error(lpd.RayTransform(g)(image), integrals) < 0.04


@pytest.mark.parametrize("g", [PARALLEL, FAN], ids=["parallel", "fan"])
def test_tomosipos_operator_takes_our_shapes(g):
    pytest.importorskip("tomosipo")
    operator = TomosipoProjector(g, torch.device("cpu"))._operator(1, transposed=False)
    assert operator.domain_shape == (1, *g.image_shape)
    assert operator.range_shape == (1, *g.sinogram_shape)


@pytest.mark.parametrize("g", [PARALLEL, FAN, CONE], ids=["parallel", "fan", "cone"])
@pytest.mark.parametrize("method", ["project", "backproject"])
@pytest.mark.parametrize(
    "fault", [lambda x: x.flip(-1), lambda x: x.flip(0), lambda x: 1.2 * x, lambda x: x * np.nan]
)
def test_the_probe_stops_a_wrong_backend(g, method, fault):
    def faulty(small):
        projector = native_projector(small)
        right = getattr(projector, method)
        setattr(projector, method, lambda x: fault(right(x)))
        return projector

    with pytest.raises(lpd.LpdError, match="off the native projector"):
        check_against_native(faulty, g, "it")


@pytest.mark.parametrize("g", [PARALLEL, FAN], ids=["parallel", "fan"])
def test_the_probe_passes_another_kernel(g):
    pytest.importorskip("astra")
    built = []

    def build(small):
        built.append(choice.AstraProjector(small, torch.device("cpu")))
        return built[0]

    check_against_native(build, g, "astra")
    assert built[0].geometry.beam == g.beam


@pytest.mark.parametrize(
    ("backend", "device", "present", "is_exact", "expected"),
    [
        ("auto", "cuda", "astra triton", False, "astra"),
        ("auto", "cuda", "astra triton", True, "triton"),
        ("astra", "cuda", "astra triton", True, "triton"),
        ("auto", "cuda", "triton", False, "triton"),
        ("auto", "cuda", "astra", True, "native"),
        ("auto", "cuda", "", False, "native"),
        ("auto", "cpu", "astra triton", False, "native"),
        ("native", "cuda", "astra triton", True, "native"),
    ],
)
@pytest.mark.parametrize("g", [FAN, CONE])
def test_the_choice_of_a_projector(g, backend, device, present, is_exact, expected, monkeypatch):
    monkeypatch.setattr(choice, "astra_has_cuda", lambda: "astra" in present)
    monkeypatch.setattr(choice, "triton_problem", lambda: None if "triton" in present else "no")
    assert choice.resolve_backend(backend, torch.device(device), g, is_exact) == expected


def test_a_folder_does_not_pass_for_the_library(monkeypatch, tmp_path):
    (tmp_path / "tomosipo").mkdir()
    monkeypatch.setattr(sys, "path", [str(tmp_path)])
    monkeypatch.setitem(sys.modules, "tomosipo", None)  # so that it is put back afterwards
    del sys.modules["tomosipo"]
    monkeypatch.setattr(choice, "astra_has_cuda", lambda: True)
    with pytest.raises(lpd.LpdError, match="only a folder"):
        lpd.RayTransform(FAN, "tomosipo")


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
def test_tomosipo_without_cuda_is_an_error():
    with pytest.raises(lpd.LpdError, match="needs a CUDA GPU"):
        lpd.RayTransform(FAN, "tomosipo")
