import os
import subprocess
import sys
import zipfile
from pathlib import Path

from hatchling.builders.wheel import WheelBuilder


def test_the_wheel_runs_away_from_the_checkout(tmp_path):
    (wheel,) = WheelBuilder(str(Path(__file__).parents[1])).build(
        directory=str(tmp_path), versions=["standard"]
    )
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall("site")
        endings = {Path(name).suffix for name in archive.namelist()}
    assert {".c", ".j2", ".safetensors", ".yaml"} <= endings
    line = [sys.executable, "-m", "lpd.run", "data=mayo", "--info", "searchpath"]
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    printed = subprocess.run(
        line, env=environment, capture_output=True, text=True, check=True
    ).stdout
    assert str(tmp_path / "site/lpd/conf") in printed
