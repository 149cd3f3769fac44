"""Results with one stem keep their own side files, and a full disk or a closed pipe is no crash."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import discs, parallel

FLAGS = "--angles 0:177 --layout sad --model fbp".split()  # noqa: SIM905


@pytest.fixture(autouse=True)
def _scan(_seeded):
    np.save("scan.npy", np.stack([discs(parallel(np.arange(0, 180, 3.0), 40), 18)[1]] * 30))


def contents():
    return {path.name: path.read_bytes() for path in Path().iterdir() if path.is_file()}


@pytest.mark.parametrize("second", ["v.nii", "v.nii.gz", "v/", "v.zarr"])
@pytest.mark.parametrize("removed", [None, "v.json", "v.tif"])
def test_another_results_side_files_stay(cli, second, removed):
    cli("reconstruct", "scan.npy", "v.tif", *FLAGS)
    if removed:
        Path(removed).unlink()
    before = contents()
    cli("reconstruct", "scan.npy", second, *FLAGS, "--cutoff", 0.5, "--overwrite")
    after = contents()
    assert before.items() <= after.items()
    cli("reconstruct", "scan.npy", second, *FLAGS, "--overwrite")
    assert contents().keys() == after.keys()


@pytest.mark.slow
@pytest.mark.parametrize("output", ["out.h5", "out.nii", "out.tif", "out.zarr", "out.dcm"])
def test_a_full_disk_is_named(command, output, monkeypatch):
    resource = pytest.importorskip("resource")

    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")  # Python would leave cut-off .pyc files.

    def fill():
        resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))

    done = command("reconstruct", "scan.npy", output, *FLAGS, preexec_fn=fill)
    assert done.returncode == 1
    assert f"Cannot write {output}" in done.stderr.replace(f"{Path.cwd()}/", "")
    assert "Traceback" not in done.stderr


def test_a_closed_pipe_ends_a_command_quietly():
    code = "from lpd.cli import plain_errors\nwith plain_errors():\n while True: print('row')"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as process:
        process.stdout.readline()
        process.stdout.close()
        assert process.stderr.read() == b""
