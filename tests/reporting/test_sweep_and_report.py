import csv
import io
import json
import shutil
import struct
from pathlib import Path

import numpy as np
import pytest
import yaml
from helpers import TINY, TINY_DATA, same_weights
from hydra import compose, initialize_config_dir
from PIL import Image
from wandb.proto.wandb_internal_pb2 import Record

from lpd.common.quoting import spreadsheet_text
from lpd.reporting.paper import published
from lpd.run import CONF
from lpd.training.config.settings import settle


def wandb_records(folder):
    """Reads offline runs back. Their files are LevelDB logs: records cut to fit 32 KiB blocks."""
    for path in sorted(Path(folder).glob("wandb/offline-run-*/*.wandb")):
        content, at, pending = path.read_bytes(), 7, b""
        while at + 7 <= len(content):
            _, size, kind = struct.unpack_from("<IHB", content, at)
            pending, at = pending + content[at + 7 : at + 7 + size], at + 7 + size
            at += -at % 32768 if -at % 32768 < 7 else 0
            if kind in (1, 4):
                yield Record.FromString(pending)
                pending = b""


def wandb_run(folder):
    records = list(wandb_records(folder))
    keys = {i.key or i.nested_key[0] for record in records for i in record.history.item}
    return [record.run for record in records if record.HasField("run")], keys


@pytest.fixture(scope="module")
def sweep(tmp_path_factory, command):
    folder = tmp_path_factory.mktemp("sweep")
    options = [*TINY_DATA, "method.width=4", "trainer.max_steps=4", "logger=wandb"]
    result = command("run", "-m", *options, "method.iterations=1,0,2", f"out={folder}", cwd=folder)
    assert result.returncode == 1 and "Traceback" not in result.stderr, result.stderr
    return folder


@pytest.mark.slow
def test_a_job_is_untouched_by_those_before_it(sweep, train):
    train("alone", *TINY)
    assert same_weights(sweep / "2", "alone")


@pytest.mark.slow
def test_each_job_has_its_own_wandb_run_in_the_sweeps_group(sweep):
    (first, keys), (second, _) = wandb_run(sweep / "0"), wandb_run(sweep / "2")
    assert first[0].run_id != second[0].run_id
    assert first[0].run_group == second[0].run_group != ""
    assert {"train_loss", "val_psnr", "reconstruction", "validation", "iterates"} <= keys
    assert second[0].display_name == "primal_dual iterations=2 #2"
    config = {item.key: json.loads(item.value_json) for item in second[0].config.update}
    assert config["method"]["iterations"] == 2


@pytest.mark.slow
def test_wandb_gets_the_table_of_scores_and_the_model(sweep):
    (table,) = (sweep / "2/wandb").glob("offline-run-*/files/media/table/scores*.json")
    logged = [row[3] for row in json.loads(table.read_text())["data"]]
    rows = csv.DictReader((sweep / "2/scores.csv").read_text().splitlines())
    assert logged == [float(row["psnr"]) for row in rows]
    (model,) = [r.artifact for r in wandb_records(sweep / "2") if r.artifact.type == "model"]
    (entry,) = model.manifest.contents
    assert Path(entry.local_path).read_bytes() == (sweep / "2/model.safetensors").read_bytes()


@pytest.mark.slow
def test_tensorboard_gets_a_picture_at_each_validation(train):
    events = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    train("run", *TINY, "logger=tensorboard", "trainer.val_check_interval=2", draws=True)
    logged = events.EventAccumulator("run/tensorboard").Reload()
    assert {"reconstruction", "iterates"} <= set(logged.Tags()["images"])
    pictures = logged.Images("validation")
    assert [(p.step, p.height, p.width) for p in pictures] == [(2, 16, 48), (4, 16, 48)]
    first, last = (np.asarray(Image.open(io.BytesIO(p.encoded_image_string))) for p in pictures)
    assert np.array_equal(first[:, :16], last[:, :16]) and not np.array_equal(first, last)


@pytest.mark.slow
def test_a_resumed_run_continues_its_wandb_run(sweep, train):
    shutil.copytree(sweep / "0", "run", symlinks=True)
    train("run", "resume=run", "trainer.max_steps=6", draws=True)
    runs, _ = wandb_run("run")
    assert len(runs) >= 2 and len({run.run_id for run in runs}) == 1


@pytest.mark.slow
def test_the_report_holds_results_failures_and_unfinished_jobs(sweep, cli):
    shutil.copytree(sweep, "runs", symlinks=True)
    shutil.copytree("runs/0", "runs/<script>", symlinks=True)
    Path("runs/<script>/metrics.json").unlink()
    printed = cli("report", "runs")
    assert "failed" in printed and "method.iterations must be" in printed
    assert "unfinished" in printed

    rows = list(csv.DictReader(Path("runs/report.csv").read_text().splitlines()))
    psnr = json.loads(Path("runs/2/metrics.json").read_text())["psnr"]
    assert rows[1]["method"] == "Learned Primal-Dual, method.iterations=2"
    assert float(rows[1]["psnr"]) == psnr and rows[1]["published_psnr"] == ""
    assert f"{psnr:.2f} \\ensuremath{{\\pm}}" in Path("runs/report.tex").read_text()

    page = Path("runs/report.html").read_text()
    assert "<script>" not in page and "&lt;script&gt;" in page
    assert page.count('src="') == page.count('src="data:image/png') > 10
    assert all(
        f">{h}<" in page for h in ("Reconstructions", "Ablations", "Learning curves", "Iterates")
    )

    assert "comparison" in wandb_run("runs/wandb/report")[1]
    (table,) = Path("runs/wandb/report").rglob("comparison*.table.json")
    table = json.loads(table.read_text())
    logged = dict(zip(table["columns"], table["data"][1], strict=True))
    assert logged["psnr"] == psnr and "image" in str(logged["reconstruction"]).lower()


@pytest.mark.slow
def test_seeds_merge_and_the_papers_figure_needs_the_papers_set_up(train, cli):
    options = ["method=fbp", "method.cutoff=1", "data.test_count=2"]
    for name, change in [("a", "seed=0"), ("b", "seed=1"), ("c", "geometry.angles=20")]:
        train(f"runs/{name}", *options, change)
    cli("report", "runs")
    rows = list(csv.DictReader(Path("runs/report.csv").read_text().splitlines()))
    assert [(row["seeds"], row["published_psnr"]) for row in rows] == [("1", "19.75"), ("1", "")]


@pytest.mark.parametrize(
    ("method", "psnr"),
    [
        ({"name": "pdhg", "iterations": 10, "width": 32}, 28.32),  # as the first release wrote it
        ({"name": "pdhg", "iterations": 10, "width": 32, "tau": 100}, 28.32),
        ({"name": "pdhg", "iterations": 10, "width": 8}, None),
        ({"name": "residual", "iterations": 10, "primal_channels": 5, "width": 32}, 32.38),
        ({"name": "fbp", "filter": "ramp"}, None),
    ],
)
def test_the_papers_figure_ignores_only_what_the_paper_leaves_open(method, psnr):
    with initialize_config_dir(str(CONF), version_base="1.3"):
        config, _ = settle(compose("config"), [])
    metrics = {"method": method["name"], "forward_model": "linear"}
    figures = published(config | {"method": method}, metrics)
    assert (figures and figures.psnr) == psnr


def test_text_is_not_a_formula():
    assert [spreadsheet_text(v) for v in ("=1+1", " @x", "FBP", -1.5)] == [
        "'=1+1",
        "' @x",
        "FBP",
        -1.5,
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    "preset", sorted((CONF / "experiment").glob("*.yaml")), ids=lambda p: p.stem
)
def test_every_value_of_every_preset_is_a_valid_setting(preset):
    swept = yaml.safe_load(preset.read_text()).get("hydra", {"sweeper": {"params": {"seed": "0"}}})[
        "sweeper"
    ]["params"]
    with initialize_config_dir(str(CONF), version_base="1.3"):
        for key, values in swept.items():
            values = values if "interval" not in values else "3e-4,2e-2"
            overrides = [f"{key}={value}" for value in values.split(",")]
            configs = {str(compose("config", [f"experiment={preset.stem}", o])) for o in overrides}
            assert len(configs) == len(overrides)


def test_the_table_presets_give_each_method_its_own_settings():
    with initialize_config_dir(str(CONF), version_base="1.3"):
        pdhg, residual, primal, unet, asked = (
            compose("config", overrides.split())
            for overrides in [
                "experiment=table1 method=pdhg",
                "experiment=table1 method=residual",
                "experiment=table1 method=primal",
                "experiment=table2 method=unet",
                "experiment=table1 method=unet recipe.lr=0.5",
            ]
        )
    assert (pdhg.method.tau, pdhg.data.batch_size, residual.method.filter) == (100, 1, "ramp")
    assert unet.recipe.lr < primal.recipe.lr < asked.recipe.lr == 0.5
    assert (asked.method.filter, unet.method.filter) == ("ramp", "hann")
