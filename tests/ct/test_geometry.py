"""What geometries answer for themselves, stacks, and a geometry of one's own."""

import pickle
import re
import runpy
from pathlib import Path

import numpy as np
import pytest
import torch

import lpd
from lpd import ConeBeam, FanBeam, ParallelBeam
from lpd.ct.forward_models import Linear
from lpd.ct.geometry import geometry_from_dict
from lpd.methods.tv import minimise

ROOT = Path(__file__).parents[2]
PARALLEL = ParallelBeam((20, 24), 0.5, [0.1, 0.9, 1.3, 2.0, 2.4, 3.0], 36, 0.5, 0.3)
CURVED = FanBeam((20, 24), 0.5, 18, 40, 1.0, 40, 40, -0.7, "curved")
CONE = ConeBeam((10, 20, 24), 0.5, 12, (16, 40), (0.9, 1.0), 40, 40, (0.4, 0.2))
EVERY = [PARALLEL, CURVED, CONE, PARALLEL.stacked(3), CURVED.stacked(2, spacing=1.5)]


@pytest.mark.parametrize("geometry", EVERY)
def test_a_geometry_is_rebuilt_from_its_repr_its_values_and_its_pickle(geometry):
    assert eval(repr(geometry)) == geometry
    assert geometry_from_dict(geometry.to_dict()) == geometry
    assert pickle.loads(pickle.dumps(geometry)) == geometry
    assert sum(other == geometry for other in EVERY) == 1
    with pytest.raises(AttributeError, match="replace"):
        geometry.pixel_size = 2


@pytest.mark.parametrize("slices", [range(0, 2), range(4, 5), range(6, 10)])
def test_the_rows_that_see_some_slices_hold_their_shadow(slices):
    volume = torch.zeros(CONE.image_shape)
    volume[slices.start : slices.stop] = 1
    shadow = lpd.RayTransform(CONE)(volume).sum((1, 2))
    rows = CONE.rows_that_see(slices)
    assert shadow[rows.start : rows.stop].sum() > 0.97 * shadow.sum() and len(rows) < 12


@pytest.mark.parametrize("plane", [PARALLEL, CURVED])
def test_a_stack_is_projected_and_filtered_slice_by_slice(plane):
    stack, x = plane.stacked(3), torch.rand(2, 3, 20, 24)
    assert (stack.image_shape, stack.sinogram_shape) == ((3, 20, 24), (3, *plane.sinogram_shape))
    y = lpd.RayTransform(plane)(x)
    torch.testing.assert_close(lpd.RayTransform(stack)(x), y)
    torch.testing.assert_close(
        lpd.RayTransform(stack).adjoint(y), lpd.RayTransform(plane).adjoint(y)
    )
    torch.testing.assert_close(lpd.fbp(y, stack), lpd.fbp(y, plane))
    older = [lpd.load("general-2", geometry=each)(y[0]) for each in (stack, plane)]
    torch.testing.assert_close(*older)
    with pytest.raises(lpd.LpdError, match="shape"):
        lpd.fbp(y[:, :2], stack)


def test_only_slices_are_stacked():
    for geometry in (CONE, PARALLEL.stacked(2)):
        with pytest.raises(lpd.LpdError, match="volume already"):
            geometry.stacked(2)
    with pytest.raises(lpd.LpdError, match="spacing"):
        PARALLEL.stacked(2, spacing=0)


@pytest.mark.slow
@pytest.mark.parametrize("spacing", [1.0, 2.5])
def test_tv_shrinks_a_step_between_slices_as_the_closed_form_says(spacing):
    """One pixel a slice, seen by four rays: 4 (f - y)^2 each, and weight |step| / spacing."""
    plane = ParallelBeam((1, 1), 1.0, [0.0] * 4, 1, 1.0)
    y = torch.tensor([1.0, 3.0])[:, None, None].expand(2, 4, 1)

    op = Linear(plane.stacked(2, spacing))
    f = minimise(op, y[None, None] * op.scale, torch.tensor([2.0]), 2000).flatten()
    shift = 2.0 / spacing / 8
    torch.testing.assert_close(f, torch.tensor([1 + shift, 3 - shift]), atol=1e-3, rtol=0)


def test_tv_gains_from_neighbours_and_can_stay_positive():
    plane = ParallelBeam((32, 32), 1.0, 16, 46, 1.0)
    truth = torch.zeros(6, 32, 32)
    truth[:, 8:22, 10:26] = 1
    y = lpd.RayTransform(plane)(truth) + 2 * torch.randn(6, 16, 46)
    flat = min((lpd.tv(y, plane, w, 150) - truth).norm() for w in (8, 16, 32))
    solid = lpd.tv(y, plane.stacked(6), 12, 150)
    positive = lpd.tv(y, plane.stacked(6), 12, 150, positive=True)
    assert (solid - truth).norm() < 0.85 * flat
    assert solid.min() < 0 <= positive.min()
    assert (positive - truth).norm() < (solid - truth).norm()


@pytest.mark.slow
def test_the_manuals_own_geometry_works_with_every_method(capsys, tmp_path):
    example = runpy.run_path(str(ROOT / "docs/examples/vector_beam.py"))
    steady, shaky = (
        np.array(re.findall(r"(\d+)%", line), float)
        for line in capsys.readouterr().out.splitlines()
    )
    assert (shaky < [25, 16, 10]).all() and (steady > 1.5 * shaky).all()
    geometry, truth = example["shaky"], example["truth"]
    lpd.save(lpd.load("general", geometry=geometry), tmp_path / "own.safetensors")
    assert lpd.load(tmp_path / "own.safetensors").geometry == geometry
    pytest.importorskip("astra")
    by_astra = lpd.RayTransform(geometry, "astra")(truth)
    assert (by_astra - example["sinogram"]).norm() < 0.01 * by_astra.norm()


def test_nothing_outside_its_folder_asks_for_a_geometrys_class():
    asks = re.compile(r"isinstance\(.*Beam\b")
    files = [path for path in (ROOT / "lpd").rglob("*.py") if path.parent.name != "geometry"]
    assert files and [path for path in files if asks.search(path.read_text("utf-8"))] == []
