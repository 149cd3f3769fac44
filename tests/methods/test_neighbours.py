"""The general method with a reach, on stacks and cones."""

import numpy as np
import pytest
import torch
from helpers import relative_error
from torch.nn.functional import avg_pool2d

import lpd
from lpd.ct.methods.general import proximal, pyramid, tiles
from lpd.ct.methods.general.neighbours import SliceMixer, differences
from lpd.networks.conv_block import use_fused_kernel

PLANE = lpd.ParallelBeam((24, 24), 1, 16, 24, 1)


def untrained(geometry):
    torch.manual_seed(0)
    model = lpd.new_model("general", geometry, reach=2, width=4, iterations=2, weighted=True)
    for mixer in model.method.network.mixers:
        torch.nn.init.normal_(mixer.weight, std=0.1)
    return model.eval().requires_grad_(False)


def scans(count):
    images = torch.rand(count, 24, 24) * torch.from_numpy(PLANE.field_of_view())
    return lpd.RayTransform(PLANE)(images)


def test_differences_stop_at_the_ends_of_each_volume():
    slices = torch.tensor([0.0, 1, 3, 10, 20, 40]).view(6, 1, 1, 1)
    above, below = differences(slices, 3, 1, torch.ones(6, 2, 1, 1))
    assert above.flatten().tolist() == [1, 2, 0, 10, 20, 0]
    assert below.flatten().tolist() == [0, -1, -2, 0, -10, -20]


def test_a_stack_shares_what_a_batch_keeps_apart():
    sinograms = scans(4)
    changed = torch.cat([sinograms[:3], 0.9 * sinograms[3:].flip(-1)])
    alone, together = untrained(PLANE), untrained(PLANE.stacked(4))
    assert torch.equal(alone(sinograms)[2], alone(changed)[2])
    assert relative_error(together(changed)[2], together(sinograms)[2]) > 1e-3


def test_a_stack_of_one_is_a_slice_and_stacks_in_a_batch_are_apart():
    sinograms = scans(6)
    assert (
        relative_error(untrained(PLANE.stacked(1))(sinograms[:1]), untrained(PLANE)(sinograms[:1]))
        < 1e-5
    )
    model = untrained(PLANE.stacked(3))
    assert relative_error(model(sinograms.view(2, 3, 16, 24))[1], model(sinograms[3:])) < 1e-4


def test_an_older_model_takes_a_stack_slice_by_slice():
    sinograms = scans(3)
    stack, batch = (lpd.load("general-2", geometry=g)(sinograms) for g in (PLANE.stacked(3), PLANE))
    assert torch.equal(stack, batch)


@pytest.mark.parametrize("factor", [0, 1e-9, 1e9])
def test_scaling_a_cones_data_scales_its_volume(factor):
    g = lpd.ConeBeam((7, 20, 20), 1, 12, (9, 24), 2, 60, 60)
    model, views = untrained(g), lpd.RayTransform(g)(torch.rand(g.image_shape))
    expected = factor * model(views)
    np.testing.assert_allclose(model(factor * views), expected, atol=1e-3 * float(expected.max()))


@pytest.mark.parametrize("shape", [(70, 131), (97, 40), (33, 33)])
def test_tiles_of_a_local_step_join_to_the_whole(shape, monkeypatch):
    def step(f, memory):
        smooth = avg_pool2d(f, 9, 1, 4)
        return smooth, memory + avg_pool2d(smooth, 2, ceil_mode=True)

    monkeypatch.setattr(tiles, "TILE_VOXELS", 3 * 32**2)
    f = torch.rand(3, 1, *shape)
    memory = torch.rand(3, 2, *(-(-side // 2) for side in shape))
    torch.testing.assert_close(tiles.in_tiles(step, f, memory), step(f, memory))


def test_a_large_grid_with_dense_views_takes_half_the_steps(monkeypatch):
    monkeypatch.setattr(pyramid, "_LARGE_SIDE", 48)
    counts = []
    for views in (8, 60):
        g = lpd.ParallelBeam((48, 48), 1, views, 48, 1).stacked(2)
        images = [f for f, _ in untrained(g).iterates(torch.rand(g.sinogram_shape))]
        counts.append([f.shape[-1] for f in images if f.isfinite().all()])
    assert counts == [[24, 24, 48, 48], [24, 24, 48]]


@pytest.mark.parametrize(("brisk", "views", "steps"), [(0, 99, 4), (1, 99, 2), (1, 8, 4)])
@pytest.mark.filterwarnings("ignore:The network")  # It is untrained.
def test_a_brisk_model_hurries_on_the_grids_before_such_a_one(monkeypatch, brisk, views, steps):
    monkeypatch.setattr(pyramid, "_LARGE_SIDE", 96)
    g = lpd.ParallelBeam((96, 96), 1, views, 96, 1).stacked(2)
    model = lpd.new_model("general", g, iterations=4, width=4, reach=1, brisk=brisk).eval()
    with torch.no_grad():
        sides = [f.shape[-1] for f, _ in model.iterates(torch.zeros(g.sinogram_shape))]
    assert (sides.count(24), sides.count(48)) == (4, steps)


@pytest.mark.slow
def test_it_trains_on_slabs(train):
    options = ["method=general", "method.width=4", "method.iterations=1", "method.reach=1"]
    options += ["data=varied", "data.sides=[32]", "data.slabs=1", "data.val_count=1"]
    options += ["data.test_count=2", "recipe=general", "compile=false", "trainer.max_steps=2"]
    assert np.isfinite(train("run", *options)["psnr"])
    assert lpd.load("run").method.network.mixers[0].weight.any()


@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
def test_mixing_slice_by_slice_is_the_sum_that_training_sees(layout):
    mixer = SliceMixer(5, distance=2)
    torch.nn.init.normal_(mixer.weight)
    features, trust = torch.randn(8, 5, 6, 7).to(memory_format=layout), torch.rand(8, 2, 1, 1)
    trained = mixer(features, 4, trust)
    with torch.no_grad():
        assert trained.requires_grad and torch.allclose(
            mixer(features, 4, trust), trained, atol=1e-5
        )


@pytest.mark.parametrize("depth", [33, 57, 100])
def test_layers_of_a_local_step_join_to_the_whole(depth, monkeypatch):
    monkeypatch.setattr(tiles, "TILE_VOXELS", 100)
    depths = []

    def step(count, f, memory):
        depths.append(count)
        above, below = differences(f, count, 2, torch.ones(count, 2, 1, 1))
        return above + 2 * below, memory + 1

    planes = torch.rand(depth, 1, 4, 4), torch.rand(depth, 3, 2, 2)
    joined = tiles.in_layers(step, depth, 2, *planes)
    assert max(depths) <= 32
    torch.testing.assert_close(joined, step(depth, *planes))


def test_a_stack_in_bfloat16_is_near_that_in_float32():
    model, y = untrained(PLANE.stacked(4)), scans(4)
    with torch.autocast("cpu"):
        use_fused_kernel(model)
        rounded = model(y)
    assert rounded.dtype == torch.float32 and relative_error(rounded, model(y)) < 0.03


@pytest.mark.parametrize(("depth", "side"), [(2, 24), (9, 21)])
@pytest.mark.parametrize("is_rounded", [False, True])
def test_slice_by_slice_the_step_is_that_of_the_whole_volume(depth, side, is_rounded, monkeypatch):
    g = lpd.ParallelBeam((side, side), 1, 16, 24, 1).stacked(depth)
    model, y = untrained(g), scans(depth)
    torch.nn.init.normal_(model.method.network.modulation.weight, std=0.3)
    use_fused_kernel(model)
    with torch.enable_grad():  # as training computes it
        whole = model(y)
    monkeypatch.setattr(proximal, "_LARGE_SLICE", 1)
    with torch.no_grad(), torch.autocast("cpu", enabled=is_rounded):
        assert relative_error(model(y), whole) < (0.03 if is_rounded else 1e-5)
