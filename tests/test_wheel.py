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
    assert {".j2", ".js", ".pyi", ".safetensors", ".yaml"} <= endings

    def run(line):
        environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
        words = [sys.executable, "-m", *line.split()]
        return subprocess.check_output(words, env=environment, text=True)

    assert str(tmp_path / "site/lpd/conf") in run("lpd.run data=mayo --info searchpath")
    run("lpd.sample scan")
    assert Path("scan/simulated.xtekct").is_file()
