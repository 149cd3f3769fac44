"""What users of Hydra, Lightning, SLURM, wandb and torch expect."""

import csv
import os
import signal
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from helpers import FAN, PARALLEL, TINY, TINY_DATA, same_weights
from hydra import compose, initialize_config_dir
from test_nothing_lost import LONGER, at_step, saved_step

import lpd
from lpd.common import devices
from lpd.ct.geometry_files.geometry_file import write_geometry
from lpd.io.runs import wandb_run
from lpd.io.runs.run_folder import read_curves
from lpd.simd.jit import kernel
from lpd.training.assembly import slurm, speed
from lpd.training.callbacks.checkpoints import Stopped
from lpd.training.config.hydra_files import CONF, read_files_leniently, with_lenient_folders
from lpd.training.config.settings import settle
from lpd.training.module import ReconstructionModule


def test_early_stopping_and_a_best_checkpoint_that_opens_as_a_model(train):
    options = ["callbacks=[early_stopping,model_checkpoint]", "callbacks.early_stopping.patience=1"]
    metrics = train("out", *LONGER, *options, "+callbacks.early_stopping.min_delta=99")
    best = max(read_curves(Path("out")), key=lambda row: row.get("val_psnr", -99))["step"]
    assert metrics["steps"] == 10 and torch.load("out/checkpoints/best.ckpt")["global_step"] == best
    assert same_weights("out", "out/checkpoints/best.ckpt") == (best == 10)


def test_callbacks_as_a_list_an_optimiser_and_tensorboard(train):
    target = "_target_:pytorch_lightning.callbacks.EarlyStopping"
    stop = f"{{{target},monitor:val_psnr,mode:max,patience:0,min_delta:99}}"
    sgd = ["+optimizer._target_=torch.optim.SGD", "+optimizer.momentum=0.8", "+optimizer.lr=0.02"]
    assert (
        train("out", *LONGER, f"+trainer.callbacks=[{stop}]", *sgd, "logger=tensorboard")["steps"]
        == 10
    )
    state = torch.load("out/last.ckpt")["optimizer_states"][0]
    assert state["param_groups"][0]["momentum"] == 0.8 and read_curves(Path("out"))[0]["lr"] == 0.02
    assert any(b"val_psnr" in file.read_bytes() for file in Path("out/tensorboard").glob("events*"))


def test_overfitting_one_batch(train, monkeypatch):
    seen, step = [], ReconstructionModule.training_step
    monkeypatch.setattr(
        ReconstructionModule, "training_step", lambda s, b, i: seen.append(b[1]) or step(s, b, i)
    )
    train("out", *TINY, "recipe.reuse=1", "+trainer.overfit_batches=1")
    assert len(seen) == 4 and all(torch.equal(each, seen[0]) for each in seen)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("+lr=0.1", "key lr. Did you mean recipe.lr?"),
        ("+recipie.lr=0.1", "Did you mean recipe?"),
        ("+checkpoint.every_n_step=3", "Did you mean checkpoint.every_n_steps?"),
    ],
)
def test_a_key_that_nothing_reads(train, said, override, message):
    train("out", *TINY, "train=false", override)
    assert message in said.text


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("+trainer.callbacks=[EarlyStopping]", "needs a _target_"),
        ("+optimizer.lr=1", "needs a _target_"),
        ("+callbacks.a._target_=nowhere.A", "cannot be imported"),
        ("+callbacks.a._target_=torch.nn.ReLU", "must be a Callback"),
        ("+data.noise_levl=1", "Did you mean noise_level"),
        ("geometry.arc=-3", "arc"),
    ],
)
def test_a_bad_target_or_key_is_one_error(train, override, message):
    with pytest.raises(lpd.LpdError, match=message):
        train("out", *TINY, override)


EXPERIMENT = "# @package _global_\n# 5 µm\nrecipe:\n  lr: 0.125\n"


def composed(content):
    Path("own/experiment").mkdir(parents=True)
    Path("own/experiment/mine.yaml").write_bytes(content)
    read_files_leniently([])
    folders = with_lenient_folders(f"hydra.searchpath=[file://{Path('own').absolute()}]")
    with initialize_config_dir(str(CONF), version_base="1.3"):
        return compose("config", [folders, "experiment=mine"])


@pytest.mark.parametrize(
    "content",
    [
        *(EXPERIMENT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        b"---\r\n# mine\r\n" + EXPERIMENT.encode(),
    ],
)
def test_an_experiment_file_as_people_save_it(content):
    assert composed(content).recipe.lr == 0.125


def test_an_experiment_file_without_its_package_line(said):
    settle(composed(b"recipe:\n  lr: 0.125\n"), [])
    assert "@package _global_" in said.text


def test_limited_angles_and_degrees(train):
    options = [*TINY, "data.downscale=1", "geometry.image_shape=[16,16]", "train=false"]
    train("arc", *options, "geometry.angles=3", "geometry.arc=90")
    train("list", *options, "geometry.angles=[15,45,75]", "geometry.angle_unit=degrees")
    for name in ("arc", "list"):
        np.testing.assert_allclose(lpd.load(name).geometry.angles, np.radians([15, 45, 75]))
    with pytest.raises(lpd.LpdError, match="look like degrees"):
        lpd.ParallelBeam((8, 8), 1, np.arange(0, 180, 6), 12, 1)


def test_weights_keep_their_geometry_unless_another_is_named(train):
    write_geometry(FAN, Path("g.yaml"))
    train("first", *TINY, "data.downscale=1", "geometry.file=g.yaml")
    for name, extra, beam in [("same", [], "fan"), ("other", ["data=ellipses"], "parallel")]:
        train(name, "weights=first", "train=false", "data.test_count=1", *extra)
        assert lpd.load(name).geometry.beam == beam


def test_a_saved_config_runs_again(train, cli):
    train("first", *TINY, "seed=3")
    cli("run", "--config-dir", "first", "--config-name", "config", "out=second")
    assert same_weights("first", "second")


def test_running_out_of_memory_names_recompute(train, monkeypatch):
    at_step(monkeypatch, 1, lambda: torch.empty(2**50))
    with pytest.raises(lpd.LpdError, match="recompute=true"):
        train("out", *TINY)


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGUSR1, signal.SIGUSR2])
def test_a_requeued_command_carries_on(train, monkeypatch, number):
    requeued = []
    monkeypatch.setattr(slurm, "requeue", lambda: requeued.append("scontrol"))
    monkeypatch.setenv("SLURM_NTASKS", "1")
    old = signal.signal(signal.SIGUSR2, lambda *_: requeued.append("submitit"))
    train("whole", *LONGER)
    at_step(monkeypatch, 9, lambda: os.kill(os.getpid(), number))
    with pytest.raises(Stopped):
        train("cut", *LONGER)
    signal.signal(signal.SIGUSR2, old)
    assert saved_step("cut") == 10
    assert requeued == ["scontrol" if number == signal.SIGUSR1 else "submitit"]
    with pytest.raises(lpd.LpdError, match="already holds a run"):
        train("cut", *LONGER, "seed=1")
    train("cut", *LONGER)
    assert same_weights("whole", "cut")


@pytest.mark.parametrize(
    ("environment", "starts_its_own"),
    [
        ({"SLURM_NTASKS": "1"}, True),
        ({"SLURM_NTASKS": "4", "SLURMD_NODENAME": "node"}, True),
        ({"SLURM_NTASKS": "2", "SLURMD_NODENAME": "node", "SLURM_STEP_ID": "0"}, False),
    ],
)
def test_who_starts_the_ranks_under_slurm(monkeypatch, environment, starts_its_own):
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    assert slurm.environments(2, 1)[0].creates_processes_externally != starts_its_own
    monkeypatch.setenv("SLURM_STEP_ID", "0"), monkeypatch.setenv("SLURM_NTASKS", "4")
    with pytest.raises(lpd.LpdError, match="starts 4 tasks"):
        slurm.environments(2, 1)


@pytest.mark.parametrize(
    ("settings", "is_logged_in", "mode"),
    [
        ("mode = offline", True, "offline"),
        ("mode = disabled", True, "disabled"),
        ("", True, "online"),
        ("", False, "offline"),
    ],
)
def test_wandbs_own_settings_choose_the_mode(monkeypatch, settings, is_logged_in, mode):
    import wandb

    Path("wandb").mkdir()
    Path("wandb/settings").write_text(f"[default]\nbase_url = http://127.0.0.1:9\n{settings}\n")
    Path("netrc").write_text(f"machine 127.0.0.1:9 login user password {'a' * 40}\n" * is_logged_in)
    for name in ("WANDB_MODE", "WANDB_API_KEY"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("NETRC", "netrc"), monkeypatch.setenv("WANDB_CONFIG_DIR", "config")
    monkeypatch.setattr(wandb.sdk.wandb_setup, "_singleton", None)
    assert wandb_run._mode(None) == mode


def test_a_failure_that_astra_only_logs_is_raised(monkeypatch):
    astra = pytest.importorskip("astra")
    monkeypatch.setattr(
        astra.projector, "direct_FP", lambda *_, out: astra.log.error("out of memory")
    )
    with pytest.raises(lpd.LpdError, match="ASTRA failed: out of memory"):
        lpd.RayTransform(PARALLEL, "astra")(torch.ones(PARALLEL.image_shape))


def test_a_gpu_without_kernels_is_passed_over(monkeypatch, said):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    assert devices.choose_device("auto").type == "cpu" and "cannot use" in said.text
    with pytest.raises(lpd.LpdError, match="cannot use"):
        devices.choose_device("cuda")


def test_a_kernel_compiles_where_it_cannot_be_cached():
    names = {}
    exec("def twice(x): return 2 * x", names)  # Numba finds no folder for it either.
    assert kernel()(names["twice"])(4) == 8


def test_a_forward_model_is_probed_on_its_own_device():
    class Weighted(lpd.ForwardModel):
        def forward(self, f):
            return (f * self.weights)[..., ::2]

    op = Weighted(PARALLEL)
    op.register_buffer("weights", torch.ones(PARALLEL.image_shape, device="meta"))
    assert op.data_shape == (18, 11)


def test_bfloat16_needs_onednn(monkeypatch):
    monkeypatch.setattr(torch.backends.mkldnn, "is_available", lambda: False)
    assert speed.usable_precision("bf16-mixed", "cpu") == "32-true"


@pytest.mark.slow
def test_a_sweep_does_not_run_out_of_compiled_graphs(monkeypatch):
    graphs, real = [], torch.compile

    def counting(graph, _):
        graphs.append(graph)
        return graph.forward

    monkeypatch.setattr(torch, "compile", lambda *a, **k: real(*a, **k | {"backend": counting}))
    monkeypatch.setattr(speed, "use_fused_kernel", lambda _: False)
    for width in range(2, 12):
        model = lpd.new_model("primal", PARALLEL, iterations=1, width=width)
        speed.compile_blocks(model, "bf16-mixed", "cpu")
        before = len(graphs)
        model(torch.ones(PARALLEL.sinogram_shape))
        assert len(graphs) > before


def test_the_ray_transform_under_torch_func_and_compile():
    ray, x = lpd.RayTransform(FAN), torch.rand(3, *FAN.image_shape)

    def energy(image):
        return ray(image).square().sum() / 2

    expected = ray.adjoint(ray(x))
    torch.testing.assert_close(torch.func.vmap(torch.func.grad(energy))(x), expected)
    torch.testing.assert_close(torch.func.jvp(ray, (x,), (2 * x,))[1], 2 * ray(x))
    torch.compile(energy, fullgraph=True, backend="aot_eager")(x.requires_grad_()).backward()
    torch.testing.assert_close(x.grad, expected)


def test_the_ray_transform_takes_flipped_big_endian_and_list_input():
    ray, x = lpd.RayTransform(FAN), np.random.default_rng(0).random(FAN.image_shape, "f")
    for given in (x[::-1].copy()[::-1], x.astype(">f4"), x.tolist()):
        torch.testing.assert_close(ray(given), ray(torch.tensor(x)))


def report_rows(cli):
    printed = cli("report", "runs")
    return list(csv.DictReader(Path("runs/report.csv").read_text().splitlines())), printed


@pytest.mark.slow
def test_only_seeds_merge_and_every_row_has_its_own_label(train, cli):
    for number in (1, 2):
        train(f"runs/{number}", *TINY, f"+trainer.accumulate_grad_batches={number}")
        write_geometry(FAN.replace(angles=10 * number), Path(f"{number}.yaml"))
        for twin in "ab":
            train(
                f"runs/{twin}{number}",
                "method=fbp",
                "method.cutoff=1",
                "data.test_count=1",
                f"geometry.file={number}.yaml",
            )
    rows, printed = report_rows(cli)
    assert len({row["method"] for row in rows}) == 6 and {row["seeds"] for row in rows} == {"1"}
    assert sorted(row["folder"] for row in rows) == ["1", "2", "a1", "a2", "b1", "b2"]
    assert "short run: 4 steps" in printed and "fan, 20x20, 10 views over 360°" in printed


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("metrics.csv", "step,train_loss\n1,x\n"),
        (
            "config.yaml",
            yaml.safe_dump({"format_version": 1, "overrides": [], "config": {"data": 3}}),
        ),
        ("metrics.json", '{"format_version": 1, "psnr": "high", "method": "fbp"}'),
    ],
)
def test_a_damaged_file_spoils_only_its_own_row(train, cli, name, content):
    train("runs/good", *TINY_DATA, "weights=ellipses-gradient", "train=false")
    train("runs/bad", *TINY)
    Path("runs/bad", name).write_text(content)
    rows, printed = report_rows(cli)
    assert [row["note"] for row in rows] == ["shipped weights"] and "unreadable" in printed
    if name != "metrics.json":
        with pytest.raises(lpd.LpdError, match=f"{name} is .*damaged"):
            train("runs/bad", "resume=runs/bad", "trainer.max_steps=6")
