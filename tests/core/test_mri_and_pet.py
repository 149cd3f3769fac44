import json
from pathlib import Path

import numpy as np
import pytest
import sigpy.mri
import torch

import lpd

GEOMETRY = lpd.ParallelBeam((16, 16), 4.0, 18, 24, 4.0)


def complex_noise(rng, *shape):
    return (rng.standard_normal((*shape, 2)) @ [1, 1j]).astype(np.complex64)


@pytest.mark.parametrize("seed", range(6))
def test_mri_agrees_with_sigpy_and_numpy(seed):
    rng = np.random.default_rng(seed)
    coils, *shape = rng.integers([2, 8, 8], [6, 20, 20]).tolist()
    image, maps, data = (complex_noise(rng, *n, *shape) for n in ([], [coils], [coils]))
    mask = np.float32(rng.random(shape[1:] if seed % 2 else shape) < 0.5)
    op = lpd.MRI(shape, coils).given(mask=mask[None], maps=maps[None])
    theirs = sigpy.mri.linop.Sense(maps, weights=mask * np.ones(shape, "f"))
    f = torch.from_numpy(image)[None, None]
    np.testing.assert_allclose(op(f)[0], theirs(image), atol=1e-4)
    back = op.adjoint_derivative(f, torch.from_numpy(data)[None])
    np.testing.assert_allclose(back[0, 0], theirs.H(data), atol=1e-4)
    spectra = np.fft.fft2(np.fft.ifftshift(maps * image, (1, 2)), norm="ortho")
    np.testing.assert_allclose(op(f)[0], mask * np.fft.fftshift(spectra, (1, 2)), atol=1e-4)


def mri_batch(coils, **options):
    batch = lpd.MRIData(lpd.MRI((32, 32), coils), **options).held_out_batch("val", [0, 1])
    return batch.pop("image"), batch


@pytest.mark.parametrize("mask", ["random", "even"])
@pytest.mark.parametrize("coils", [1, 3])
def test_simulated_k_space_has_its_share_of_columns_and_its_noise(coils, mask):
    truth, batch = mri_batch(coils, mask=mask, noise_level=0.1)
    assert (batch["mask"].sum(-1) == 8).all() and batch["mask"][..., 16].all()
    torch.testing.assert_close(batch["maps"].abs().square().sum(1), torch.ones(2, 32, 32))
    clean = lpd.MRI((32, 32)).given(mask=batch["mask"], maps=batch["maps"])(truth[:, None])
    noise = batch["measurement"] - clean.squeeze(1)
    assert noise[noise != 0].std().item() == pytest.approx(0.1, rel=0.1)


def test_one_model_serves_any_number_of_coils_in_any_order():
    model = lpd.new_model("primal_dual", lpd.MRI((32, 32), 8), iterations=2, width=4)
    for coils in (1, 5):
        assert model(**mri_batch(coils)[1]).shape == (2, 32, 32)
    batch = mri_batch(5)[1]
    turned = {key: value.flip(1) for key, value in batch.items()}
    torch.testing.assert_close(model(**turned), model(**batch), atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize(("method", "options"), [("tv", {"weight": 0.004}), ("pnp", {})])
def test_a_prior_beats_the_adjoint(method, options):
    truth, batch = mri_batch(4)
    errors = [
        (lpd.new_model(name, lpd.MRI((32, 32), 4), **more)(**batch) - truth).norm()
        for name, more in [(method, options), ("fbp", {})]
    ]
    assert errors[0] < 0.8 * errors[1]


def test_misshapen_masks_and_maps_are_named():
    for name, shape in [("mask", (2, 31)), ("maps", (2, 4, 32, 31))]:
        with pytest.raises(lpd.LpdError, match=f"{name}.*31"):
            lpd.MRI((32, 32), 4).given(**{name: torch.ones(shape)})


def pet_batch():
    batch = lpd.PETData(lpd.PET(GEOMETRY), counts=5e4).held_out_batch("val", [0, 1])
    return batch.pop("image"), batch


def test_simulated_counts_add_up():
    _, batch = pet_batch()
    assert batch["background"].sum((1, 2)).tolist() == pytest.approx([1.5e4] * 2, rel=1e-3)
    assert batch["measurement"].sum((1, 2)).tolist() == pytest.approx([6.5e4] * 2, rel=0.02)


@pytest.mark.parametrize("subsets", [1, 3])
def test_mlem_is_the_textbooks_iteration_on_a_matrix(subsets):
    batch = {key: value[:1] for key, value in pet_batch()[1].items()}
    rays = lpd.RayTransform(GEOMETRY)(torch.eye(256).view(-1, 16, 16))
    matrix = (rays * batch["attenuation"]).double().numpy()
    f = np.ones(256)
    for first in [*range(subsets)] * 5:
        part = matrix[:, first::subsets].reshape(256, -1)
        y, b = (
            batch[key][0, first::subsets].numpy().ravel() for key in ("measurement", "background")
        )
        f *= part @ (y / (f @ part + b)) / part.sum(1)
    model = lpd.new_model("mlem", lpd.PET(GEOMETRY), iterations=5, smoothing=0, subsets=subsets)
    np.testing.assert_allclose(model(**batch).ravel(), f, rtol=1e-3, atol=1e-5)


def test_pets_linear_model_has_a_norm_near_one_and_fits_the_truth():
    truth, batch = pet_batch()
    counts = batch.pop("measurement")[:, None]
    op, g = lpd.PET(GEOMETRY).given(**batch).linearised(counts)
    assert (op(truth[:, None]) - g).norm() < 0.2 * g.norm()
    f = torch.ones(1, 1, 16, 16).expand(2, -1, -1, -1)
    for _ in range(20):
        f = op.adjoint_derivative(f, op(f / f.norm(dim=(2, 3), keepdim=True)))
    assert all(0.3 < each.norm() <= 1.001 for each in f)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "classical", "title", "more"),
    [("mri", "fbp", "Adjoint", "+method.block=unet"), ("pet", "mlem", "MLEM", "+method.subsets=2")],
)
def test_from_volumes_to_a_report(train, cli, data, classical, title, more):
    Path("volumes").mkdir()
    for name in "abcd":
        np.save(f"volumes/{name}.npy", np.random.default_rng(ord(name)).random((3, 40, 36), "f"))
    keys = [f"data={data}", "data.path=volumes", "data.size=24", "data.test_patients=a"]
    network = ["method=primal_dual", "method.iterations=2", "method.width=4", "recipe=quick", more]
    train("runs/net", *keys, *network, "compile=false", "trainer.max_steps=2")
    resumed = train("runs/net", "resume=runs/net", "trainer.max_steps=3")
    assert resumed["steps"] == 3 and resumed["test_images"] == 3
    again = train("again", *keys, "weights=runs/net", "train=false")
    assert again["psnr"] == pytest.approx(resumed["psnr"], abs=1e-3)
    train("runs/classical", *keys, f"method={classical}")
    said = cli("report", "runs")
    assert title in said and f"{data}: " in said and ("views" in said) == (data == "pet")
    if data == "pet":
        assert json.loads(Path("runs/classical/metrics.json").read_text())["smoothing"] is not None
    with pytest.raises((SystemExit, lpd.LpdError), match="were trained on"):
        train("leak", *keys[:3], "data.test_patients=b", "weights=runs/net", "train=false")


def test_tvs_weight_is_found_decades_away_from_cts(train):
    keys = "data=pet", "data.size=16", "data.val_count=2", "data.test_count=2"
    tv, fbp = (
        train("tv", *keys, "method=tv", "method.iterations=40"),
        train("fbp", *keys, "method=fbp"),
    )
    assert tv["psnr"] > fbp["psnr"] - 1 and tv["weight"] < 0.1


def test_the_command_for_ct_scans_refuses_other_models(cli):
    np.save("scan.npy", np.random.default_rng(0).random((18, 24), "f"))
    lpd.save(lpd.new_model("primal", lpd.MRI((8, 8)), iterations=1), "mri.safetensors")
    flags = ["--angles", "0:170", "--input", "line-integrals", "--layout", "ad", "--as-stated"]
    for model, words in [("mri.safetensors", "not for CT scans"), ("mlem", "emitted counts")]:
        with pytest.raises(SystemExit, match=words):
            cli("reconstruct", "scan.npy", "out.npy", "--model", model, *flags)
