"""Files laid out as fastMRI's, written with NumPy alone."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import sigpy.mri
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

import lpd

KEYS = ["data=mri", "data.path=files", "data.val_count=2"]


def transformed(images, transform=np.fft.fft2):
    return np.fft.fftshift(transform(np.fft.ifftshift(images, (-2, -1)), norm="ortho"), (-2, -1))


def write(name, coils=4, columns=38, size=1e-4, patient=None, slices=3):
    rng = np.random.default_rng(list(name.encode()))
    y, x = np.ogrid[-32:32, -columns // 2 : columns // 2]
    spots = [np.hypot(y - rng.integers(-6, 0), x - rng.integers(2, 6)) < 4 for _ in range(slices)]
    images = size * ((np.hypot(y, x) < 14) + 0.5 * np.array(spots)) * np.exp(0.05j * x)
    images *= np.linspace(0.5, 1, slices)[:, None, None]
    maps = sigpy.mri.birdcage_maps((coils, 64, columns)) if coils > 1 else np.ones((1, 1, 1))
    kspace = transformed(images[:, None] * maps)
    kspace += 0.005 * size * (rng.standard_normal((*kspace.shape, 2)) @ [1, 1j])
    kspace[..., :2] = 0
    truth = np.linalg.norm(transformed(kspace, np.fft.ifft2), axis=1)
    Path("files").mkdir(exist_ok=True)
    with h5py.File(f"files/{name}.h5", "w") as file:
        file["kspace"] = np.complex64(kspace if coils > 1 else kspace[:, 0])
        left = (columns - 32) // 2
        key = "reconstruction_rss" if coils > 1 else "reconstruction_esc"
        file[key] = np.float32(truth[:, 16:48, left : left + 32])
        file.attrs["patient_id"] = patient or name
        return file[key][:]


@pytest.mark.parametrize("coils", [1, 4])
def test_fully_measured_k_space_gives_the_files_own_truth(train, coils):
    for name in "abc":
        write(name, coils, columns=37)
    assert train("run", *KEYS, "method=fbp", "data.acceleration=1")["fastmri_psnr"] > 36


def test_the_scores_are_those_of_whole_volumes(train):
    truths = [write(name, size=size) for name, size in zip("abcd", [1, 1, 1e-5, 3e-4], strict=True)]
    keys = "method=fbp", "data.test_patients=[c,d]", "save_predictions=true"
    metrics, found = train("run", *KEYS, *keys), []
    with h5py.File("run/predictions.h5") as file:
        volumes, scaled = (
            file[key][:].reshape(2, 3, 32, 32) for key in ("reconstruction", "truth")
        )
    for volume, unit_truth, truth in zip(volumes, scaled, truths[2:], strict=True):
        volume, top = volume * truth.max() / unit_truth.max(), truth.max()
        pairs = zip(np.float64(truth), np.float64(volume), strict=True)
        likeness = np.mean([structural_similarity(*pair, data_range=top) for pair in pairs])
        nmse = np.sum((truth - volume) ** 2) / np.sum(truth**2)
        found.append([peak_signal_noise_ratio(truth, volume, data_range=top), likeness, nmse])
    ours = [metrics[f"fastmri_{name}"] for name in ("psnr", "ssim", "nmse")]
    assert ours == pytest.approx(np.mean(found, 0), rel=1e-3)
    assert "fastmri_psnr" not in train("few", *KEYS, *keys, "data.test_count=2")


@pytest.mark.slow
def test_files_of_any_shape_train_one_model_that_knows_them_again(train, cli):
    for name, coils, columns in zip("abcd", [4, 2, 3, 5], [38, 34, 40, 36], strict=True):
        write(name, coils, columns)
    network = ["method.iterations=2", "method.width=4", "recipe=quick", "compile=false"]
    trained = train("runs/net", *KEYS, *network, "trainer.max_steps=3")
    keys = *KEYS, "data.acceleration=2"  # Three middle columns are too few for coil maps.
    tv = train("runs/tv", *keys, "method=tv", "method.weight=0.01", "method.iterations=30")
    adjoint = train("runs/adjoint", *keys, "method=fbp")
    assert trained["steps"] == 3 and tv["fastmri_psnr"] > adjoint["fastmri_psnr"] + 3
    assert "fastMRI's PSNR" in cli("report", "runs")
    with pytest.raises(lpd.LpdError, match="were trained on"):
        train("leak", *KEYS, "data.test_patients=a", "weights=runs/net", "train=false")


def test_a_patients_files_stay_together():
    for name, patient in zip("abcde", "xyzxw", strict=True):
        write(name, patient=patient, slices=1)
    data = lpd.FastMRIData(lpd.MRI((32, 32)), "files", test_patients="d")
    assert [data.count(split) for split in ("train", "val", "test")] == [2, 1, 2]
    assert data.patient(0) == data.patient(1)


@pytest.mark.parametrize(
    ("key", "cause"), [("reconstruction_rss", "test files have none"), ("kspace", "no complex")]
)
def test_a_file_that_lacks_a_part_is_named(key, cause):
    write("a")
    with h5py.File("files/a.h5", "a") as file:
        del file[key]
    with pytest.raises(lpd.LpdError, match=f"a.h5.*{cause}"):
        lpd.FastMRIData(lpd.MRI((32, 32)), "files")


@pytest.mark.parametrize("is_of_columns", [True, False])
def test_coil_maps_are_near_the_true_ones(is_of_columns):
    y, x = np.ogrid[-32:32, -24:24]
    maps, inside = sigpy.mri.birdcage_maps((6, 64, 48)), np.hypot(y, x) < 18
    mask = np.random.default_rng(0).random(48 if is_of_columns else (64, 48)) < 0.2
    mask = mask | (abs(x) < 7) & (is_of_columns | (abs(y) < 9))
    found = lpd.coil_maps(transformed(maps * inside) * mask).numpy()
    assert abs(found - maps)[:, inside].mean() < 0.02
    with pytest.raises(lpd.LpdError, match="Centre it"):
        lpd.coil_maps(transformed(maps) * (abs(x) > 3))
