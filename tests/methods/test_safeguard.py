import json
from pathlib import Path

import numpy as np
import pytest
import torch
from cone import few_views
from helpers import discs, ellipsoids, parallel, relative_error
from safety import outcome

import lpd
from lpd.common.errors import Diverged, Doubtful

EVEN = parallel(np.arange(0, 180, 2.0), 64)


@pytest.mark.parametrize("seed", range(1000, 1024))
def test_no_scene_is_worse_than_fbp(seed):
    result = outcome(seed, "general", sides=(36, 56))
    assert result.ratio < 1, result.label


def test_a_wide_object_in_views_that_crowd_along_the_diagonal():
    assert outcome(313, "general").ratio < 1


@pytest.mark.parametrize("model", ["general", "general-2"])
def test_crowded_views_count_as_few(model):
    g = parallel(np.r_[0:15:0.1, 15:180:7.5], 64)
    truth, sinogram = discs(g, 28)
    assert relative_error(lpd.load(model, geometry=g)(sinogram), truth) < 0.05


@pytest.mark.parametrize("body", [0, 0.2])
def test_a_negative_grain_keeps_its_value(body):
    table = [(body, 0, 0, 0.9), (-1, 0.4, 0.2, 0.11), (1, -0.3, -0.4, 0.11)]
    truth, sinogram = discs(EVEN, 30, table)
    image = lpd.load("general", geometry=EVEN)(sinogram).numpy()
    grain = truth == truth.min()
    assert image[grain].mean() == pytest.approx(truth.min(), rel=0.1)


def test_a_negative_object_is_the_negative_of_its_result():
    model, sinogram = lpd.load("general", geometry=EVEN), discs(EVEN, 28)[1]
    assert torch.equal(model(-sinogram), -model(sinogram))


@pytest.mark.parametrize("times", [1.7, 2.5])
@pytest.mark.parametrize("method", ["general", "tv"])
def test_an_object_far_wider_than_the_detector_keeps_its_density(times, method):
    truth, sinogram = discs(EVEN, 32 * times, [(1, 0, 0, 1), (1, 0.1, 0.05, 0.06)])
    with pytest.warns(Doubtful, match="far wider"):
        if method == "tv":
            image = lpd.tv(sinogram, EVEN, weight=0.01)
        else:
            image = lpd.load(method, geometry=EVEN)(sinogram)
    assert image[40:50, 20:40].mean() == pytest.approx(truth[45, 30], rel=0.06)


@pytest.mark.parametrize(("x", "y"), [(0.5, 0), (0, -0.45), (-0.3, 0.3)])
@pytest.mark.parametrize("beam", ["parallel", "fan"])
def test_a_wide_object_off_the_axis_keeps_its_density(beam, x, y):
    g = EVEN if beam == "parallel" else lpd.FanBeam((64, 64), 1, 120, 64, 2, 400, 400)
    with pytest.warns(Doubtful, match="far wider"):
        image = lpd.load("general", geometry=g)(discs(g, 56, [(1, x, y, 1)])[1])
    assert image[24:40, 24:40].mean() == pytest.approx(0.015, rel=0.02)


def test_the_command_says_and_records_a_doubt_once(cli):
    np.save("scan.npy", np.stack([discs(EVEN, 80, [(1, 0, 0, 1)])[1]] * 3))
    flags = "--angles 0:178 --layout sad --input line-integrals --axis 31.5"
    said = cli("reconstruct", "scan.npy", "out.npy", *flags.split())
    assert said.count("far wider than the detector") == 1
    assert "far wider" in str(json.loads(Path("out.json").read_text())["corrections"])
    assert np.load("out.npy")[1, 24:40, 24:40].mean() == pytest.approx(0.015, rel=0.06)


def wild_network():
    model = lpd.load("general", geometry=EVEN)
    model.method.network.leave.convs[-1].weight.data *= 30
    return model


def test_a_result_that_leaves_structure_in_the_data_is_doubted():
    idle = lpd.load("general", geometry=EVEN)
    idle.method.proximal._refine = lambda depth, facts, misfit, f, u, maps, memory: (f, memory)
    with pytest.warns(Doubtful, match="unexplained.*TV"):
        idle(discs(EVEN, 28, [(1, 0.3, 0.2, 0.05), (1, -0.5, 0, 0.05)])[1])


def test_a_wild_network_is_held_to_the_data_and_refused(cli):
    truth, sinogram = discs(EVEN, 28)
    np.save("scan.npy", sinogram)
    with pytest.warns(Diverged):
        assert relative_error(wild_network()(sinogram), truth) < 0.5
    lpd.save(wild_network(), "wild.safetensors")
    with pytest.raises(SystemExit, match=r"diverged.*TV"):
        cli(
            "reconstruct", "scan.npy", "out.npy", "--angles", "0:178", "--model", "wild.safetensors"
        )
    assert not Path("out.npy").exists()


@pytest.mark.parametrize("noise", [0, 0.02, 0.2])
@pytest.mark.parametrize("model", ["general", "general-2", "general-1"])
def test_it_leaves_an_ordinary_scan_alone(model, noise):
    sinogram = torch.from_numpy(discs(EVEN, 28)[1]) + noise * torch.randn(EVEN.sinogram_shape)
    network = lpd.load(model, geometry=EVEN)
    network.method.restores = False
    with torch.no_grad():  # The safeguard is off in training.
        assert torch.equal(network.eval()(sinogram), network.train()(sinogram))


def test_ringing_along_a_cones_axis_is_no_negative_feature():
    case = few_views()
    network = lpd.load("general-3", geometry=case.geometry)
    with torch.no_grad():
        assert torch.equal(network.eval()(case.sinogram), network.train()(case.sinogram))


def test_a_negative_grain_in_a_cone_keeps_its_value():
    g = lpd.ConeBeam((32,) * 3, 1.0, 60, (40, 40), 2.0, 100, 100)
    table = [(-1, (0.1, 0.4, 0.2), (0.2,) * 3), (1, (0, -0.3, -0.3), (0.35,) * 3)]
    truth, views = ellipsoids(g, table)
    volume = lpd.load("general", geometry=g)(views)
    assert float(volume[truth == -1].mean()) == pytest.approx(-1, rel=0.1)


@pytest.mark.filterwarnings("error::lpd.common.errors.Doubtful")
@pytest.mark.filterwarnings("error::lpd.common.errors.Diverged")
@pytest.mark.parametrize("filled", [0, 2])
def test_blank_slices_are_blank_and_draw_no_warning(filled):
    truth, sinogram = discs(EVEN, 28)
    stack = np.zeros((5, *sinogram.shape), "f")
    stack[:filled] = sinogram
    volume = lpd.load("general", geometry=EVEN.stacked(5))(stack)
    assert volume[filled:].abs().max() < 0.01 * truth.max()
