"""data=varied: random scans of slices and of slabs."""

from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile
import torch
import zarr
from helpers import discs, relative_error

import lpd
from lpd.ct.data.plates import plate_scans, random_laminography
from lpd.ct.data.synthetic.hardships import with_both_signs
from lpd.ct.data.synthetic.objects import _hardened
from lpd.ct.data.synthetic.scanners import MICRO
from lpd.ct.data.varied import VariedData
from lpd.data.volume_windows import VolumeWindows


def test_a_hardened_disc_projects_as_a_hardened_beam_would():
    g = lpd.ParallelBeam((128, 128), 1, 20, 128, 1)
    truth, rays = discs(g, 55, mu=1.0)
    wanted = rays * (1 - 0.3 * rays / rays.max())
    found = lpd.RayTransform(g)(_hardened(np.asarray(truth), 0.3)).numpy()
    misfits = [relative_error(p * wanted.sum() / p.sum(), wanted) for p in (found, rays)]
    assert misfits[0] < misfits[1] / 3


def test_varied_samples_differ_repeat_and_fit_their_geometries():
    data = VariedData(sides=[48], val_count=24)
    batches = [data.held_out_batch("val", [i]) for i in range(24)]
    assert len({repr(batch.op.geometry) for batch in batches}) == 24
    assert {batch.op.geometry.beam for batch in batches} == {"parallel", "fan"}
    assert torch.equal(data.held_out_batch("val", [3]).measurement, batches[3].measurement)
    misfits = [
        relative_error(lpd.RayTransform(b.op.geometry)(b.truth), b.measurement) for b in batches
    ]
    assert min(misfits) > 1e-3 and np.median(misfits) < 0.15


def test_slabs_are_stacks_and_cones_that_fit_their_data():
    data = VariedData(sides=[48], slabs=1.0)
    batches = [data.held_out_batch("val", [i]) for i in range(16)]
    assert {batch.op.geometry.rays_cross_slices for batch in batches} == {True, False}
    assert torch.equal(data.held_out_batch("val", [3]).measurement, batches[3].measurement)
    misfits = [relative_error(b.op.ray(b.truth), b.measurement) for b in batches]
    assert min(misfits) > 1e-3 and np.median(misfits) < 0.2
    # Neighbours are more alike than the two ends of a slab.
    steps = [(b.truth.diff(dim=1).std(), (b.truth[:, 0] - b.truth[:, -1]).std()) for b in batches]
    assert np.median([near / far for near, far in steps]) < 0.7


def test_zingers_brighten_a_few_rays_and_nothing_else():
    sets = (VariedData(sides=[64], zingers=share) for share in (0.0, 1.0))
    clean, hit = (
        torch.cat([data.held_out_batch("val", [i]).measurement.flatten() for i in range(8)])
        for data in sets
    )
    assert (hit <= clean).all() and 0 < (hit < clean).float().mean() < 0.005


def write_zarr(path, volume):
    zarr.open_group(path, mode="w")["0"] = volume


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("v.tif", tifffile.imwrite),
        ("v.nii.gz", lambda path, v: nibabel.save(nibabel.Nifti1Image(v, np.eye(4)), path)),
        ("v.zarr", write_zarr),
    ],
)
def test_windows_are_cut_along_any_axis(name, write):
    layers = np.broadcast_to(np.float32(np.arange(40) // 4 % 2)[:, None, None], (40, 40, 40))
    write(name, layers.copy())
    windows, rng = VolumeWindows(name), np.random.default_rng(0)
    drawn = [windows.draw(rng, (12, 32, 32), 1.0) for _ in range(20)]
    assert {int(np.argmax([w.std(axis).mean() for axis in range(3)])) for w in drawn} == {0, 1, 2}


def test_volumes_that_cannot_be_used_are_named():
    Path("empty").mkdir()
    Path("cut.tif").write_bytes(b"II*\0")
    np.save("small.npy", np.ones((9, 9, 9)))
    for path, words in [
        ("absent", "absent, which does not exist"),
        ("empty", "holds no volume"),
        ("cut.tif", r"cut\.tif"),
        ("small.npy", r"small\.npy.*at least 32"),
    ]:
        with pytest.raises(lpd.LpdError, match=words):
            VariedData(slabs=0.5, volumes=path)
    with pytest.raises(lpd.LpdError, match=r"need data\.slabs"):
        VariedData(volumes="small.npy")


@pytest.mark.slow
@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_workers_project_as_their_parent_does(start):
    data = VariedData(sides=[32], val_count=1, workers=1)
    expected = data.held_out_batch("val", [0])  # The parent's threads have started.
    loader = data.val_dataloader()
    loader.multiprocessing_context = start
    torch.testing.assert_close(next(iter(loader)).measurement, expected.measurement)


def test_hard_scans_have_each_hardship():
    data = lpd.VariedData(sides=[48], hard=1.0)
    batches = [data.training_batch(0, 1, number) for number in range(30)]
    gaps = [np.diff(np.sort(batch.op.geometry.angles)) for batch in batches]
    assert any(np.percentile(each, 90) > 5 * np.median(each) for each in gaps)  # clustered
    assert any(batch.truth.min() < -0.5 * batch.truth.max() for batch in batches)
    assert any(batch.op.geometry.field_radius < 0.32 * len(batch.truth[0]) for batch in batches)
    assert any(len(b.measurement.unique()) < b.measurement.numel() / 10 for b in batches)


@pytest.mark.parametrize("shape", [(24, 24), (6, 24, 24)])
def test_an_object_of_both_signs_stays_the_mean_of_its_finer_self(shape):
    def means(fine):
        pool = torch.nn.functional.avg_pool3d if fine.ndim == 3 else torch.nn.functional.avg_pool2d
        return pool(fine[None], 2)[0]

    for seed in range(12):
        fine = torch.rand([2 * side for side in shape])
        truth, fine = with_both_signs(np.random.default_rng(seed), means(fine), fine)
        assert torch.allclose(truth, means(fine), atol=1e-5)


def test_plates_are_seen_at_a_tilt_and_their_data_are_of_their_truth():
    quiet = MICRO._replace(noise=(1e-4, 2e-4, 3e-4), flaws=0)
    scored_shares = []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        geometry = random_laminography(rng)
        truth, data, _, region = plate_scans(rng, geometry, 1, None, quiet)[:4]
        assert geometry.is_tilted
        assert (lpd.RayTransform(geometry)(truth) - data).norm() < 0.06 * data.norm()
        scored_shares.append(region.float().mean())
    assert min(scored_shares) < 0.5 < 0.9 < max(scored_shares)  # wider than the view, and not


def test_faint_inserts_are_in_the_truth_and_the_data_alike():
    plain, faint = (VariedData(sides=[64], faint=share) for share in (1e-9, 1.0))
    for number in range(4):
        before, after = (data.training_batch(0, 1, number) for data in (plain, faint))
        added = after.truth - before.truth
        assert 0 < added.count_nonzero() < added.numel() / 2 and after.flat.any()
        assert relative_error(after.measurement - before.measurement, after.op.ray(added)) < 0.01


def test_clean_scans_have_dense_views_and_plates_are_tilted():
    def geometries(**shares):
        data = VariedData(sides=[48], **shares)
        return [data.training_batch(0, 1, number).op.geometry for number in range(8)]

    assert np.median([len(g.angles) / max(g.image_shape) for g in geometries(clean=1.0)]) >= 1
    assert sum(g.is_tilted for g in geometries(slabs=1.0, plates=1.0)) >= 6
