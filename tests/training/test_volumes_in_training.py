"""The paper's networks, a user's method and a measured scan, in 3D."""

import csv
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
import torch
from helpers import relative_error
from orbits import BALL, circle, integrals
from skimage.metrics import peak_signal_noise_ratio, structural_similarity
from torch.nn.functional import conv3d

import lpd
from lpd.networks.conv3d import Conv3d

FEW = ["data.val_count=1", "data.test_count=2", "data.downscale=4"]
HELIX = ["data=ellipsoids", "geometry=helical", "geometry.angles=352", *FEW]
SMALL = ["method.iterations=2", "method.width=4", "trainer.max_steps=3"]
UNUSED = [
    f"~method.{key}" for key in ["iterations", "primal_channels", "dual_channels", "width", "start"]
]
CONE = lpd.ConeBeam((6, 9, 10), 1, 8, (8, 14), 2, 40, 40, tilt=10)


class Smoothing(lpd.Method):
    name = "smoothing_in_any_dimension"

    def __init__(self, dimensions=2):
        super().__init__()
        self.conv = (torch.nn.Conv3d if dimensions == 3 else torch.nn.Conv2d)(1, 1, 3, padding=1)

    def forward(self, op, g):
        return self.conv(op.pseudo_inverse(g))


def slices_apart(images, truth):
    return (images - truth).diff(dim=1).abs().mean((1, 2, 3))


def test_the_quick_convolution_is_torchs():
    conv, x = Conv3d(3, 2, 3, padding=1), torch.rand(1, 3, 4, 5, 6)
    torch.testing.assert_close(conv(x), conv3d(x, conv.weight, conv.bias, padding=1))


@pytest.mark.parametrize(
    "name", ["primal_dual", "primal", "pdhg", "gradient", "residual", "primal_dual_fbp", "unet"]
)
def test_each_network_learns_a_volume_and_is_stored(name):
    size = {"levels": 2} if name == "unet" else {"iterations": 2}
    model, truth = lpd.new_model(name, CONE, width=4, **size), torch.rand(CONE.image_shape)
    data, losses = lpd.RayTransform(CONE)(truth), []
    optimizer = torch.optim.Adam(model.parameters(), 3e-3)
    for _ in range(8):
        optimizer.zero_grad()
        losses.append((model(data) - truth).square().mean())
        losses[-1].backward()
        optimizer.step()
    lpd.save(model, "model.safetensors")
    loaded = lpd.load("model.safetensors")
    assert losses[-1] < losses[0] and loaded.geometry == CONE
    torch.testing.assert_close(loaded(data), model(data))


@pytest.mark.slow
def test_a_run_scores_whole_volumes_as_scikit_image_does_and_its_model_takes_a_scan(train, cli):
    mine = f"+metrics.apart={__name__}.slices_apart"
    metrics = train("runs/a", *HELIX, *SMALL, "save_predictions=true", mine)
    with h5py.File("runs/a/predictions.h5") as file:
        pairs = list(zip(file["truth"][:], file["reconstruction"][:], strict=True))
    psnrs = [peak_signal_noise_ratio(t, r, data_range=np.ptp(t)) for t, r in pairs]
    ssims = [structural_similarity(t, r, data_range=np.ptp(t), channel_axis=0) for t, r in pairs]
    assert pairs[0][0].shape == (16, 16, 16) and metrics["apart"] > 0
    assert [metrics["psnr"], metrics["ssim"]] == pytest.approx(np.mean([psnrs, ssims], 1), abs=1e-3)

    again = train("runs/b", *HELIX, *SMALL, "recompute=true")
    assert again["psnr"] == pytest.approx(metrics["psnr"], abs=1e-3)
    cli("report", "runs")
    with Path("runs/report.csv").open(encoding="utf-8-sig") as file:
        assert next(csv.DictReader(file))["geometry"].startswith("helical, 16x16x16, 88 views")

    model = lpd.load("runs/a")
    data = lpd.RayTransform(model.geometry)(pairs[0][0])
    np.save("scan.npy", data)
    flags = "--model", "runs/a", "--input", "line-integrals", "--no-repair"
    cli("reconstruct", "scan.npy", "out.npy", *flags)
    assert relative_error(np.load("out.npy"), model(data)) < 1e-4


def test_a_users_method_is_told_the_dimensions(train):
    target = f"+method._target_={__name__}.Smoothing"
    train("run", *HELIX, *UNUSED, target, SMALL[-1])
    assert lpd.load("run").method.conv.weight.shape == (1, 1, 3, 3, 3)


@pytest.mark.parametrize("files", [1, 4])
def test_no_voxel_of_the_users_volumes_is_in_two_splits(files):
    Path("volumes").mkdir()
    for number in range(files):
        values = 100.0 * number + np.arange(40)[:, None, None] + np.zeros((40, 32, 32))
        tifffile.imwrite(f"volumes/{number}.tif", values.astype("f"))
    data = lpd.VolumesData(CONE, "volumes", range=[0, 1], noise_level=0, batch_size=2)
    loaders = data.train_dataloader(), data.val_dataloader(), data.test_dataloader()
    batches = [[batch for batch, _ in zip(each, range(8), strict=False)] for each in loaders]
    seen = [set(torch.cat([truth for truth, _ in each]).unique().tolist()) for each in batches]
    assert all(seen) and sum(map(len, seen)) == len(set.union(*seen))
    truth, views = batches[0][0]
    torch.testing.assert_close(views, lpd.RayTransform(CONE)(truth))


@pytest.mark.slow
def test_a_measured_cone_trains_a_network_without_truth(train):
    np.save("scan.npy", integrals(BALL, circle(), 16))
    scan = "path=scan.npy beam=cone source_distance=100 detector_distance=100 detector_spacing=2"
    keys = [f"data.{key}" for key in f"{scan} angles=72 bin=2".split()]
    small = "method=primal", *SMALL[:2], "recipe.lr=0.01"
    before = train("before", "data=scan", *keys, *small, "train=false")
    after = train("after", "data=scan", *keys, *small, "trainer.max_steps=15")
    assert after["psnr"] > before["psnr"] + 1 and lpd.load("after").geometry.image_shape[0] == 8


def test_data_and_networks_of_the_wrong_dimension_are_refused(train):
    with pytest.raises(lpd.LpdError, match="data=ellipsoids or data=volumes"):
        train("a", "geometry=cone", *FEW)
    with pytest.raises(lpd.LpdError, match="need geometry=cone"):
        train("b", "data=ellipsoids", "geometry=parallel", *FEW)
    with pytest.raises(lpd.LpdError, match="2D convolutions"):
        lpd.load("ellipses-primal-dual", geometry=CONE)
