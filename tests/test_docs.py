import os
import re
import runpy
import shlex
from pathlib import Path

import pytest

import lpd
from lpd.io.runs.run_folder import read_curves

ROOT = Path(__file__).parents[1]


def code_block(language, page="extending"):
    text = (ROOT / f"docs/{page}.md").read_text(encoding="utf-8")
    return re.search(f"```{language}\n(.*?)```", text, re.DOTALL)[1]


@pytest.mark.slow
def test_the_command_that_trains_a_users_operator_and_method(command, monkeypatch):
    Path("docs").symlink_to(ROOT / "docs")
    setting, _, _, _, *arguments = shlex.split(code_block("sh"))
    result = command("run", *arguments, env=os.environ | dict([setting.split("=")]))
    assert result.returncode == 0, result.stderr
    for job in ("0", "1"):
        curve = read_curves(Path("outputs/deblur", job))
        losses = [row["train_loss"] for row in curve if "train_loss" in row]
        assert min(losses[1:]) < losses[0]

    with pytest.raises(lpd.LpdError, match="import the module that defines it"):
        lpd.load("outputs/deblur/1")
    monkeypatch.syspath_prepend(ROOT / "docs/examples")
    deblur = __import__("deblur")
    assert isinstance(lpd.load("outputs/deblur/1").method, deblur.Landweber)


def test_the_python_example():
    names = {}
    exec(code_block("python"), names)
    errors = [(names[image] - names["truth"]).norm() for image in ("learned", "classical")]
    assert errors[0] < errors[1] / 3


def test_the_cone_example():
    names = {}
    exec(code_block("python", "volumes"), names)
    assert (names["result"] - names["volume"]).norm() < 0.3 * names["volume"].norm()


@pytest.mark.slow
def test_the_notebook_example():
    names = runpy.run_path(str(ROOT / "docs/examples/notebook.py"))
    errors = names["errors"]
    assert names["after"] > names["before"] + 1
    assert max(errors["TV"], errors["trained here"], errors["general"]) < errors["FBP"]


@pytest.mark.slow
def test_the_tomosynthesis_example():
    names = runpy.run_path(str(ROOT / "docs/examples/tomosynthesis.py"))
    assert names["after"] > names["before"] + 1
    assert names["errors"]["TV"] < 0.5 * names["errors"]["FBP"] < 0.45


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *ROOT.glob("docs/*.md")], ids=lambda p: p.name
)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []
    for name, anchor in re.findall(r"\]\(([\w./-]*)#([^)]+)", page.read_text(encoding="utf-8")):
        text = (page.parent / (name or page.name)).read_text(encoding="utf-8")
        headings = re.findall("^#+ (.*)", text.lower(), re.MULTILINE)
        assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]
