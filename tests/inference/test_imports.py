"""`--import`: a model whose method is the user's own."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import discs, parallel, relative_error

import lpd

G = parallel(np.r_[0:180:5.0], 40)
SINOGRAM = discs(G, 15)[1]
LINE = ["reconstruct", "scan.npy", "out.npy", "--angles", "0:175", "--axis", 19.5]
LINE += ["--model", "twice.safetensors"]
CODE = """
import lpd

class Twice(lpd.Method):
    name, fits_any_geometry = "twice", True

    def forward(self, op, g):
        return 2 * op.pseudo_inverse(g)
"""


@pytest.fixture(autouse=True)
def _model(_seeded, monkeypatch):
    monkeypatch.setattr(lpd.Method, "known", dict(lpd.Method.known))
    monkeypatch.setattr(sys, "path", list(sys.path))
    exec(CODE, {})
    lpd.save(lpd.new_model("twice", G), "twice.safetensors")
    del lpd.Method.known["twice"]
    Path("twice.py").write_text(CODE)
    np.save("scan.npy", SINOGRAM)
    yield
    sys.modules.pop("twice", None)


@pytest.mark.parametrize("name", ["twice", "twice.py"])
def test_the_refusal_names_the_flag_and_the_flag_works(cli, name):
    with pytest.raises(SystemExit, match="--import MODULE_OR_FILE"):
        cli(*LINE)
    cli(*LINE, "--import", name)
    assert relative_error(np.load("out.npy"), 2 * lpd.fbp(SINOGRAM, G)) < 1e-4
    assert list(json.loads(Path("out.json").read_text())["imports"]) == [name]


@pytest.mark.parametrize(
    ("name", "cause"),
    [("gone.py", "no file"), ("gone", "ModuleNotFoundError"), ("broken.py", "SyntaxError")],
)
def test_a_failed_import_gives_its_cause(cli, name, cause):
    Path("broken.py").write_text("def (")
    with pytest.raises(SystemExit, match=cause):
        cli(*LINE, "--import", name)
