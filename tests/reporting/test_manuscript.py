import csv
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from helpers import TINY, TINY_DATA, write_store
from scipy import stats

from lpd.reporting.latex import as_latex
from lpd.reporting.tables import Column, Table

FBP = ["method=fbp", *TINY_DATA[:2], "data.test_set=held_out", "data.test_count=5"]


def rows(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def means(folder, by):
    groups = {}
    for row in rows(f"{folder}/scores.csv"):
        groups.setdefault(row[by], []).append(float(row["psnr"]))
    return np.array([np.mean(each) for each in groups.values()])


def assert_is_the_paired_test(row, ours, theirs):
    expected = stats.ttest_rel(ours, theirs)
    found = [float(row[key]) for key in ("psnr_difference", "psnr_low", "psnr_high", "p_value")]
    assert found == pytest.approx(
        [np.mean(ours - theirs), *expected.confidence_interval(), expected.pvalue]
    )


@pytest.mark.slow
def test_images_are_paired_after_their_draws_and_seeds_are_averaged(train, cli):
    train("runs/fbp", *FBP, "method.cutoff=1", "data.draws=2")
    for seed in (0, 1):
        train(f"runs/{seed}", *TINY, *FBP[1:], "data.draws=2", f"seed={seed}")
    said = cli("report", "runs", "--against", "runs/fbp")
    baseline, network = rows("runs/report.csv")
    ours = (means("runs/0", "image") + means("runs/1", "image")) / 2
    assert_is_the_paired_test(network, ours, means("runs/fbp", "image"))
    assert (baseline["psnr_difference"], baseline["p_value"]) == ("0.0", "")
    assert "5 test images are taken as independent" in " ".join(said.split())
    by_seed = [means(f"runs/{seed}", "image").mean() for seed in (0, 1)]
    assert float(network["psnr_seed_std"]) == pytest.approx(np.std(by_seed, ddof=1))
    spreads = [np.std([float(r["psnr"]) for r in rows(f"runs/{s}/scores.csv")]) for s in (0, 1)]
    assert float(network["psnr_std"]) == pytest.approx(np.mean(spreads))


@pytest.mark.slow
@pytest.mark.parametrize("patients", ["[b,c,=d]", "[b]"])
def test_a_patient_counts_once(train, cli, patients):
    write_store("s.h5", ("a", "b", "c", "=d"))
    keys = ["method=fbp", "data=mayo", "data.path=s.h5", "data.downscale=32"]
    keys.append(f"data.test_patients={patients.replace('=d', repr('=d'))}")
    for cutoff in (1, 0.5):
        train(f"runs/{cutoff}", *keys, f"method.cutoff={cutoff}")
    said = " ".join(cli("report", "runs", "--against", "1").split())
    row = rows("runs/report.csv")[0]
    if patients == "[b]":
        assert row["p_value"] == row["psnr_low"] == "" and "not independent" in said
    else:
        assert_is_the_paired_test(row, means("runs/0.5", "patient"), means("runs/1", "patient"))
        assert "3 patients are taken" in said and rows("runs/1/scores.csv")[-1]["patient"] == "'=d"


@pytest.mark.slow
def test_a_default_is_named_only_beside_a_row_of_its_method_that_differs(train, cli):
    train("runs/a", *FBP, "method.cutoff=1")
    train("runs/b", *FBP, "method.cutoff=1", "forward_model=beer_lambert")
    train("runs/c", "method=cgls", *FBP[1:], "method.iterations=2")
    cli("report", "runs")
    labels = [row["method"] for row in rows("runs/report.csv")]
    assert labels == ["FBP, forward_model=linear", "FBP, forward_model=beer_lambert", "CGLS"]


@pytest.mark.parametrize(
    "change", ["data.test_set=shepp_logan", "data.test_count=4", "data.phantom=disc"]
)
def test_other_test_images_are_not_paired(train, cli, change):
    train("runs/a", *FBP, "method.cutoff=1")
    train("runs/b", *FBP, "method.cutoff=1", change)
    with pytest.raises(SystemExit, match="tested on different images"):
        cli("report", "runs", "--against", "runs/a")
    Path("runs/a/scores.csv").unlink()
    with pytest.raises(SystemExit, match=r"has no scores\.csv.*resume="):
        cli("report", "runs", "--against", "runs/a")
    assert not Path("runs/report.csv").exists()


@pytest.mark.slow
def test_seeds_that_change_nothing_are_no_replicates(train, cli):
    for seed in range(3):
        metrics = train(f"runs/{seed}", *FBP, "method.cutoff=1", f"seed={seed}")
    said = cli("report", "runs")
    assert "seeds" not in said and f"± {metrics['psnr_std']:.2f}" in said


def assert_it_fits_an_article(path):
    if not shutil.which("pdflatex"):
        pytest.skip("needs pdflatex")
    body = rf"\begin{{table}}\input{{{path}}}\end{{table}}\input{{{path}}}"
    Path("paper.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}"
    )
    done = subprocess.run(
        ["pdflatex", "-interaction=nonstopmode", "paper.tex"], capture_output=True
    )
    assert done.returncode == 0 and b"Overfull" not in done.stdout, done.stdout[-900:]


@pytest.mark.slow
def test_a_sweep_over_two_keys_gives_a_grid_and_figures(train, cli):
    psnr = {}
    for views in (160, 80):
        for noise in (0.2, 0.01):
            keys = f"geometry.angles={views}", f"data.noise_level={noise}", "method.cutoff=1"
            psnr[views, noise] = train(f"runs/{views}-{noise}", *FBP, *keys)["psnr"]
    said = cli("report", "runs", "--against", "80-0.2")
    assert re.search(r"PSNR \(dB\) by geometry.angles +80 +160", said)
    assert re.search(rf"level=0.2 +{psnr[80, 0.2]:.2f} ± \S+ +{psnr[160, 0.2]:.2f} ±", said)
    picture = Path("runs/report-figures/images.svg").read_text()
    assert picture.count("<image") == 2 * (4 + 1)  # whole and enlarged, with the truth
    assert Path("runs/report-figures/images.pdf").read_bytes().startswith(b"%PDF")
    assert_it_fits_an_article("runs/report.tex")


def test_any_text_stays_text_and_fits():
    label = r"[\input{x}] $a_b^2 & 100% #~ Łódź 图 é weights=" + "outputs/MWMWMWMW" * 6
    column = Column("psnr_difference", "Difference [95%]", ["-12.34 [-13.00, +1.00]"], [0])
    table = Table(
        Column("method", "Method", [label]), [*[column] * 8, column._replace(title=label)]
    )
    Path("table.tex").write_text(as_latex(table, label))
    assert_it_fits_an_article("table.tex")


@pytest.mark.slow
def test_one_table_with_the_best_in_bold(train, cli):
    keys = [*FBP[1:], "+metrics.mae=torchmetrics.MeanAbsoluteError"]
    scores = [
        train(f"runs/{c}", FBP[0], *keys, f"method.cutoff={c}")["psnr"] for c in (1, 0.5, 0.2)
    ]
    said = cli("report", "runs", "--against", "0.2")
    tex, page = Path("runs/report.tex").read_text(), Path("runs/report.html").read_text()
    assert tex.count(r"\begin{tabular}") == tex.count(r"\caption") == 1
    assert [rf"\textbf{{{psnr:.2f}}}" in tex for psnr in scores] == [
        p == max(scores) for p in scores
    ]
    assert [f"<b>{psnr:.2f}</b>" in page for psnr in scores] == [p == max(scores) for p in scores]
    assert "reference" in tex and "+0.00" not in tex and "range 2" not in tex + page
    best, second = (str([1, 0.5, 0.2][at]) for at in np.argsort(scores)[:0:-1])
    test = stats.ttest_rel(means(f"runs/{best}", "image"), means(f"runs/{second}", "image"))
    assert f"interval {test.confidence_interval().low:.2f} to" in " ".join(said.split())
    links = re.findall(r'<a href="([^"]+)"', page)
    assert len(links) >= 4 and all(Path("runs", link).is_file() for link in links)
    assert_it_fits_an_article("runs/report.tex")

    cli("report", "runs", "--columns", "runtime_ms,mae,parameters")
    tex = Path("runs/report.tex").read_text()
    assert "Runtime" in tex and "SSIM" not in tex and "& 0 &" not in tex
    assert_it_fits_an_article("runs/report.tex")
    with pytest.raises(SystemExit, match="Did you mean ssim"):
        cli("report", "runs", "--columns", "sim")
