import numpy as np
import pytest
import torch
from helpers import FAN, PARALLEL, relative_error, write_store

import lpd
from lpd.ct.data.ellipses import EllipsesData
from lpd.ct.data.mayo import MayoData
from lpd.ct.data.patient_split import split_patients
from lpd.ct.data.synthetic.phantoms import draw_ellipses, random_ellipses, shepp_logan
from lpd.ct.forward_models import Linear

SHARED = {"seed": 0, "reuse": 1, "batch_size": 2, "refine": 1, "workers": 0}


def ellipses(**changes):
    own = {"phantom": "ellipses", "noise_level": 0.05, "test_set": "held_out"}
    return EllipsesData(
        **SHARED | own | changes, val_count=4, test_count=4, forward_model=Linear(PARALLEL)
    )


def mayo(**changes):
    unset = dict.fromkeys(["val_patients", "test_patients", "val_count", "test_count"])
    own = {"path": write_store("store.h5"), "photons": 1e4, "mu": 0.02, "crop": False}
    return MayoData(**SHARED | unset | own | changes, forward_model=Linear(FAN))


def test_shepp_logan_is_odls(real_data):
    expected = np.load(real_data / "shepp_logan_128.npy")
    np.testing.assert_allclose(shepp_logan((128, 128)), expected, atol=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_an_ellipse_covers_the_points_that_its_equation_admits(seed):
    a, b, cx, cy, angle = np.random.default_rng(seed).uniform(
        [0.1, 0.1, -1, -1, 0], [1, 1, 1, 1, 6]
    )
    y, x = np.mgrid[1:-1:41j, -1:1:53j]
    turned = ((x - cx) + 1j * (y - cy)) * np.exp(-1j * angle)
    inside = (turned.real / a) ** 2 + (turned.imag / b) ** 2 <= 1
    drawn = draw_ellipses(np.array([[2, a, b, cx, cy, angle]]), (41, 53))
    np.testing.assert_array_equal(drawn, 2 * inside)


def test_phantoms_have_the_variance_that_the_papers_distribution_implies():
    rng = np.random.default_rng(0)
    centres = np.array([random_ellipses(rng, (33, 33))[12:21, 12:21] for _ in range(2000)])
    # Campbell's theorem: ellipses per unit area, times mean area, times mean squared value.
    expected = 50 / 4 * (np.pi * 0.2 * 0.2) * (2 * 0.4**2 / 12)
    assert centres.var() == pytest.approx(expected, rel=0.15)


def test_a_batch_depends_on_seed_step_and_rank_alone():
    def first(data, rank, number):
        return data.training_batch(rank, 2, number)[0]

    reference = first(ellipses(), 0, 5)
    assert torch.equal(first(ellipses(), 0, 5), reference)
    for other in [first(ellipses(seed=1), 0, 5), first(ellipses(), 1, 5), first(ellipses(), 0, 6)]:
        assert not torch.equal(other, reference)
    assert torch.equal(first(ellipses(reuse=10), 0, 59), reference)


def test_held_out_data_are_fixed_and_apart():
    def measured(data, split, indices):
        return data.simulate(*data.held_out_batch(split, indices))[1]

    reference = measured(ellipses(), "val", [0, 1])
    assert torch.equal(measured(ellipses(seed=3), "val", [1]), reference[1:])
    assert relative_error(measured(ellipses(), "test", [0, 1]), reference) > 0.5


def test_a_finer_grid_gives_other_data_of_the_same_object():
    data = ellipses(refine=4, noise_level=0, test_set="shepp_logan")
    truth, measurement = data.simulate(*data.held_out_batch("test", [0]))
    assert 0.005 < relative_error(lpd.RayTransform(PARALLEL)(truth), measurement) < 0.15


@pytest.mark.parametrize("crop", [False, True])
def test_an_epoch_shows_each_training_slice_once_across_ranks(crop):
    data = mayo(val_patients=[], batch_size=1, crop=crop)
    images = [data.training_batch(rank, 2, number)[0] for rank in range(2) for number in range(3)]
    hu = sorted(round(1000 * (image[0, 10, 10].item() - 1)) for image in images)
    assert hu == [0, 1, 2, 100, 101, 102]


def test_objects_take_their_share_of_the_training_images_alone():
    mixed, plain = mayo(objects=0.5, batch_size=40), mayo(batch_size=40)
    images, slices = (data.training_batch(0, 1, 0)[0] for data in (mixed, plain))
    objects = images[(images != slices).any(2).any(1)]
    assert 10 < len(objects) < 30 and objects.min() == 0
    assert all(1 <= each.max() <= 2.5 for each in objects)
    np.testing.assert_array_equal(*(data.held_out_image("test", 0) for data in (mixed, plain)))


def test_workers_give_the_same_batches():
    alone = next(iter(mayo().train_dataloader()))
    data = mayo(workers=2)
    data.held_out_image("test", 0)  # The file is already open when the workers start.
    shared = next(iter(data.train_dataloader()))
    assert torch.equal(shared[0], alone[0]) and torch.equal(shared[1], alone[1])


def test_default_splits():
    split = split_patients({name: set() for name in ("L067", "L286", "L310", "L506")}, None, None)
    assert split == {"train": ["L067", "L310"], "val": ["L506"], "test": ["L286"]}
    split = split_patients({name: set() for name in ("007", "a", "b")}, 7, None)
    assert split == {"train": ["a"], "val": ["007"], "test": ["b"]}
