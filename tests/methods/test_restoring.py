import pytest
import torch
from detection import Spot, hits_and_false_alarms, kept, methods, reconstructed, trial

from lpd.ct.methods.general.restoring import given_back


def by_fbp_and_the_network(spot, photons, draws):
    case, made = trial(spot, photons, draws), methods(spot, "general")
    return case, *(reconstructed(made[name], case) for name in ("FBP", "general"))


@pytest.mark.parametrize(
    ("spot", "photons"),
    [
        (Spot(2), 1e5),
        (Spot(4), 1e3),
        (Spot(8), 1e5),
        (Spot(14), 1e5),
        (Spot(14), 1e3),
        (Spot(4), 1e7),
        pytest.param(Spot(4, 4), 1e4, marks=pytest.mark.slow),
    ],
)
def test_a_spot_at_five_deviations_keeps_nearly_what_fbp_gives_it(spot, photons):
    case, fbp, ours = by_fbp_and_the_network(spot, photons, 4 if spot.thickness else 6)
    assert kept(case, ours) > 0.85 * kept(case, fbp)


def test_noise_becomes_fewer_spots_than_in_fbp():
    case, fbp, ours = by_fbp_and_the_network(Spot(4), 1e5, 6)
    assert hits_and_false_alarms(case, ours)[1] < 0.7 * hits_and_false_alarms(case, fbp)[1]


def test_a_clean_scan_is_no_rougher_than_by_fbp():
    _, fbp, ours = by_fbp_and_the_network(Spot(2), 1e7, 1)
    flat = 0, 1, 0, slice(24, 72), slice(24, 72)
    assert ours[flat].std() < fbp[flat].std()


@pytest.mark.parametrize("shape", [(1, 1), (3, 50), (65, 97), (2, 40, 40), (5, 33, 70)])
def test_no_more_is_given_back_than_was_taken(shape):
    taken = 1 + 0.01 * torch.randn(2, 1, *shape)
    taken[..., : shape[-1] * 9 // 10] -= 1
    given = given_back(torch.zeros_like(taken), taken)
    assert given.shape == taken.shape and given.abs().max() <= taken.abs().max()


def test_slices_taken_a_few_at_a_time_give_the_same(monkeypatch):
    taken = 0.02 * torch.randn(2, 1, 7, 67, 70, generator=torch.Generator().manual_seed(0))
    taken[..., 2:5, 20:26, 20:26] += 0.05
    image = torch.ones_like(taken)
    whole = given_back(image, taken)
    monkeypatch.setattr("lpd.ct.methods.general.restoring._PIXELS_AT_ONCE", 2**15)
    torch.testing.assert_close(given_back(image, taken), whole)
    assert whole[..., 3, 21:25, 21:25].mean() > 0.03
