"""docs/api.md is current, and its examples give what they show."""

import doctest
import runpy
from pathlib import Path

import pytest

import lpd

SCRIPT = runpy.run_path(str(Path(__file__).parents[1] / "scripts/api_reference.py"))


def test_the_page_has_every_public_name_as_its_docstring_stands():
    assert sorted(" ".join(SCRIPT["SECTIONS"].values()).split()) == sorted(lpd.__all__)
    written = SCRIPT["PAGE"].read_text(encoding="utf-8")
    assert written == SCRIPT["page"](), "Run python scripts/api_reference.py."


@pytest.mark.parametrize("name", lpd.__all__)
def test_an_example(name, cli, monkeypatch):
    text, names = getattr(lpd, name).__doc__, {}
    example = doctest.DocTestParser().get_doctest(text, names, name, None, 0)
    assert example.examples
    if '"scan"' in text and "SKIP" not in text:
        cli("sample", "scan")
    for kind in (lpd.Method, lpd.ForwardModel):  # The examples' classes are forgotten afterwards.
        monkeypatch.setattr(kind, "known", dict(kind.known))
    exec(SCRIPT["SET_UP"], example.globs)
    assert doctest.DocTestRunner(verbose=False).run(example).failed == 0
