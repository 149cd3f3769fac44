"""Any operator, with any method: complex, with channels, and with tensors for each sample."""

import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from pytorch_lightning import Trainer
from torch.utils.data import DataLoader

import lpd

GEOMETRY = lpd.ParallelBeam((16, 16), 1.0, 12, 24, 1.0)
NETWORKS = ["primal_dual", "primal", "pdhg", "gradient", "residual", "primal_dual_fbp"]


class Dense(lpd.ForwardModel):
    """A random matrix, and a gain for each sample."""

    name, per_sample = "dense", ("gain",)

    def __init__(self, shape=(8, 8), channels=1, data=(12, 12), data_channels=2, complex=True):
        domain, range = lpd.Space(shape, channels, complex), lpd.Space(data, data_channels, complex)
        super().__init__(domain=domain, range=range)
        sizes = (int(np.prod(space.sample_shape)) for space in (domain, range))
        matrix = torch.randn(*sizes, dtype=torch.cfloat if complex else torch.float)
        self.register_buffer("matrix", matrix / torch.linalg.matrix_norm(matrix, 2))

    def forward(self, f):
        data = self.gain[:, None] * (f.flatten(1) @ self.matrix)
        return data.view(len(f), self.range.channels, *self.range.shape)


def batch_of(op, count=3):
    truth, gain = (
        torch.randn_like(op.domain.zeros(count, torch.ones(1))),
        torch.rand(count) / 2 + 0.5,
    )
    data = op.given(gain=gain)(truth)
    return {"image": truth.squeeze(1), "measurement": data.squeeze(1), "gain": gain}


def trainer(**options):
    quiet = dict.fromkeys(["logger", "enable_progress_bar", "enable_checkpointing"], False)
    return Trainer(accelerator="cpu", enable_model_summary=False, **quiet, **options)


def loader(batch):
    return DataLoader([batch], None)


KINDS = {
    "complex": {},
    "channels": {"channels": 2, "data_channels": 3, "complex": False},
    "vector data": {"data": (200,), "data_channels": 1, "complex": False},
    "signals": {"shape": (20,), "data": (50,), "data_channels": 1},
    "volumes": {"shape": (4, 8, 8), "data": (30, 30), "complex": False},
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("method", "options"), [("cgls", {}), ("tv", {"weight": 1e-3})])
def test_classical_methods_solve_what_is_well_posed(kind, method, options):
    op = Dense(**KINDS[kind])
    batch = batch_of(op)
    model = lpd.new_model(method, op, iterations=200, **options)
    result = model(batch["measurement"], gain=batch["gain"])
    assert (result - batch["image"]).norm() < 0.03 * batch["image"].norm()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", [*NETWORKS, "unet"])
def test_a_network_takes_any_operator_and_keeps_samples_apart(kind, method):
    op = Dense(**KINDS[kind])
    batch = batch_of(op)
    size = {"levels": 2} if method == "unet" else {"iterations": 2}
    model = lpd.new_model(method, op, width=4, **size)
    result = model(batch["measurement"], gain=batch["gain"])
    assert (result.shape, result.dtype) == (batch["image"].shape, batch["image"].dtype)
    alone = model(batch["measurement"][1], gain=batch["gain"][1:2])
    torch.testing.assert_close(alone, result[1], atol=1e-4, rtol=1e-3)
    lpd.save(model, "model.safetensors")  # The matrix is drawn anew, unless the file has it.
    again = lpd.load("model.safetensors")(batch["measurement"], gain=batch["gain"])
    torch.testing.assert_close(again, result, atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_training_lowers_the_error(kind):
    op = Dense(**KINDS[kind])
    batch = batch_of(op)
    model = lpd.new_model("primal_dual", op, iterations=3, width=8)
    module = lpd.ReconstructionModule(model, lr=0.03)
    before = trainer().test(module, loader(batch), verbose=False)[0]["test_psnr"]
    trainer(max_steps=40).fit(module, loader(batch))
    assert trainer().test(module, loader(batch), verbose=False)[0]["test_psnr"] > before + 0.5


@pytest.mark.parametrize("method", ["general", "noise2inverse", "sirt", "pwls", "dip", "mlem"])
def test_the_rest_refuse_by_name(method):
    with pytest.raises(lpd.LpdError, match=f"method={method}.*Dense"):
        lpd.new_model(method, Dense())


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"gain": None}, "needs gain for each sample"),
        ({"gain": torch.ones(5)}, r"gain of \(5,\)"),
        ({"gian": torch.ones(3)}, "not gian"),
        ({"measurement": torch.ones(3, 2, 12, 12)}, "complex numbers, not torch.float32"),
        ({"measurement": torch.ones(3, 12, 12) + 0j}, r"\(\.\.\., 2, 12, 12\)"),
    ],
)
def test_bad_input_is_named(change, words):
    op = Dense()
    given = {k: v for k, v in (batch_of(op) | change).items() if v is not None and k != "image"}
    with pytest.raises(lpd.LpdError, match=words):
        lpd.new_model("primal", op, iterations=1)(**given)


class Pointwise(torch.nn.Conv2d):
    def __init__(self, inputs, outputs, dimensions, extra=0):
        super().__init__(inputs, outputs + extra, 1)


@pytest.mark.parametrize("block", [Pointwise, partial(Pointwise, extra=0), "unet"])
@pytest.mark.parametrize("method", NETWORKS)
def test_any_network_is_a_block(method, block):
    model, data = lpd.new_model(method, GEOMETRY, iterations=2, block=block), torch.rand(12, 24)
    assert not any(type(part).__name__ == "ConvBlock" for part in model.modules())
    lpd.save(model, "model.safetensors")
    torch.testing.assert_close(lpd.load("model.safetensors")(data), model(data))


def test_a_block_that_is_wrong_or_not_imported():
    with pytest.raises(lpd.LpdError, match=r"Pointwise must map .* to \(1, 5, 16, 16\)"):
        lpd.new_model("primal", GEOMETRY, block=partial(Pointwise, extra=1))(torch.rand(12, 24))
    with pytest.raises(lpd.LpdError, match="Import antigravity first"):
        lpd.new_model("primal", GEOMETRY, block={"_target_": "antigravity.Block"})
    assert "antigravity" not in sys.modules


def test_shared_steps_have_one_steps_weights():
    one, shared = (
        sum(p.numel() for p in lpd.new_model("primal_dual", GEOMETRY, **options).parameters())
        for options in ({"iterations": 1}, {"shared": True})
    )
    assert one == shared


@pytest.mark.parametrize("method", ["primal_dual", "primal"])
def test_with_subsets_each_step_sees_its_own_views(method):
    model = lpd.new_model(method, GEOMETRY, iterations=3, subsets=3)
    data = torch.rand(12, 24, requires_grad=True)
    for step, (f, _) in enumerate(model.iterates(data)):
        [slope] = torch.autograd.grad(f.square().sum(), data, retain_graph=True)
        assert slope.any(1).tolist() == [view % 3 <= step for view in range(12)]


class Segmenting(lpd.Method):
    name = "segmenting"

    def __init__(self):
        super().__init__()
        self.level = torch.nn.Parameter(torch.zeros(()))

    def forward(self, op, g):
        return {"image": op.pseudo_inverse(g), "guess": self.level.expand(len(g))}


def test_further_keys_and_outputs_reach_the_functions_that_name_them():
    def miss(images, truth, guess, labels):
        return (guess - labels).square()

    batch = {"image": torch.rand(2, 16, 16), "sinogram": torch.rand(2, 12, 24)}
    labelled, model = batch | {"labels": torch.ones(2)}, lpd.new_model(Segmenting(), GEOMETRY)
    module = lpd.ReconstructionModule(
        model, metrics={"miss": miss}, loss=miss, optimizer=torch.optim.SGD, lr=0.2
    )
    trainer(max_steps=60).fit(module, loader(labelled))
    assert trainer().test(module, loader(labelled), verbose=False)[0]["test_miss"] < 0.02
    assert model.outputs(batch["sinogram"]).keys() == {"image", "guess"}
    for wrong, words in [(batch, "takes labels"), (labelled | {"age": 1}, "Nothing takes .* age")]:
        with pytest.raises(lpd.LpdError, match=words):
            trainer().test(module, loader(wrong), verbose=False)


def test_a_methods_own_loss_gets_the_keys_that_it_names():
    class Supervised(Segmenting):
        def loss(self, op, g, truth, labels):
            return (self.level - labels).square().mean()

    model = lpd.new_model(Supervised(), GEOMETRY)
    batch = {"image": torch.rand(1, 16, 16), "sinogram": torch.rand(1, 12, 24), "labels": 2}
    module = lpd.ReconstructionModule(model, optimizer=torch.optim.SGD, lr=0.4)
    trainer(max_steps=60).fit(module, loader(batch))
    assert model.method.level.item() == pytest.approx(2, abs=0.2)


def test_an_operator_keeps_its_precision_under_autocast():
    op = Dense(complex=False).given(gain=torch.ones(1))
    f = torch.rand(1, 1, 8, 8)
    exact = op(f), op.adjoint_derivative(f, op(f))
    with torch.autocast("cpu"):
        torch.testing.assert_close((op(f), op.adjoint_derivative(f, op(f))), exact)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_trace_is_refused():
    with pytest.raises(lpd.LpdError, match=r"torch\.export"):
        torch.jit.trace(lpd.new_model("primal", GEOMETRY, iterations=1), torch.rand(1, 12, 24))


@pytest.mark.slow
def test_an_exported_program_brings_its_geometry():
    model = lpd.new_model("primal", GEOMETRY, iterations=2).eval().requires_grad_(False)
    data = torch.rand(1, 12, 24)
    torch.save((data, model(data)), "pair.pt")
    torch.export.save(torch.export.export(model, (data,)), "model.pt2")
    code = (
        "import lpd, torch\n"
        "g = lpd.ParallelBeam((16, 16), 2, 12, 24, 1)\n"
        "others = [lpd.RayTransform(g) for _ in range(9999)]\n"
        "data, right = torch.load('pair.pt')\n"
        "result = torch.export.load('model.pt2').module()(data)\n"
        "torch.testing.assert_close(result, right, atol=1e-4, rtol=1e-3)\n"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.slow
def test_the_dual_energy_example_beats_two_fbps():
    example = Path(__file__).parents[2] / "docs/examples/dual_energy.py"
    said = subprocess.check_output([sys.executable, example], text=True)
    rows = [line.split() for line in said.splitlines() if line.endswith(" dB")]
    *fbps, network = np.array([[row[-5], row[-2]] for row in rows], float)
    assert (network > np.max(fbps, 0) + 3).all()


@pytest.mark.parametrize("method", ["cgls", "pnp"])
@pytest.mark.parametrize("bend", [torch.tanh, torch.abs, lambda f: f + 0.1])
def test_methods_for_linear_operators_refuse_others(method, bend):
    class Bent(lpd.ForwardModel):
        def forward(self, f):
            return bend(f)

    with pytest.raises(lpd.LpdError, match=f"method={method} needs a linear operator"):
        lpd.new_model(method, Bent(domain=lpd.Space((8, 8))))(torch.ones(8, 8))
