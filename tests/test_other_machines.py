"""Windows' shells and code pages, start-up, and `lpd doctor`."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import discs, parallel

from lpd.common.quoting import command_line
from lpd.ct.inspection import machine

FBP = "--model", "fbp", "--angles", "0:174", "--layout", "sad"


def save_scan(name):
    np.save(name, [discs(parallel(np.arange(0, 180, 6), 32), 12)[1]] * 8)


@pytest.mark.parametrize(
    ("word", "in_cmd", "in_powershell"),
    [
        (r"C:\scans\a.tif", r"C:\scans\a.tif", r"C:\scans\a.tif"),
        ("my scan\\", r'"my scan\\"', r'"my scan\\"'),
        ("a&b's", '"a&b\'s"', '"a&b\'s"'),
        ("%TEMP%", '^%"TEMP"^%', '"%TEMP%"'),
        ("$it's", '"$it\'s"', "'$it''s'"),
        ("", '""', '""'),
    ],
)
def test_commands_are_quoted_for_windows(word, in_cmd, in_powershell, monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    monkeypatch.setenv("PROMPT", "$P$G")
    assert command_line(["lpd", word]) == f"lpd {in_cmd}"
    monkeypatch.delenv("PROMPT")
    assert command_line(["lpd", word]) == f"lpd {in_powershell}"


@pytest.mark.parametrize("word", ["my scan", "a&b's", "%PATH%", "$HOME", "views/*.tif", "a b\\"])
def test_this_systems_shell_gives_each_word_back(word, monkeypatch):
    monkeypatch.setenv("PROMPT", "$P$G")
    line = command_line([sys.executable, "-c", "import sys; print(sys.argv[1:])", word])
    assert subprocess.check_output(line, shell=True, text=True).strip() == repr([word])


def test_a_small_job_imports_little_and_prints_any_name(command):
    save_scan("Łódź.npy")
    console = {"PYTHONIOENCODING": "cp1252", "PYTHONPROFILEIMPORTTIME": "1"}
    done = command(
        "reconstruct", "Łódź.npy", "Łódź.tif", *FBP, env=os.environ | console, encoding="cp1252"
    )
    assert r"Wrote \u0141ód\u017a.tif" in done.stdout
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "torch" in imported and not imported & {"matplotlib", "scipy.stats", "hydra"}


def test_the_doctor_says_what_is_used_and_checks_it(cli):
    said = cli("doctor")
    assert all(f"\n{topic} " in said for topic in ("Device", "Projector", "Convolutions"))
    assert said.count(": right") == 4 and sys.prefix not in said


def test_the_doctor_fails_on_a_wrong_result(cli, monkeypatch, capsys):
    fbp = machine.fbp
    monkeypatch.setattr(machine, "fbp", lambda *arguments: 1.1 * fbp(*arguments))
    with pytest.raises(SystemExit, match="cannot be trusted: FBP"):
        cli("doctor")
    assert "FBP: FAILED: it is" in capsys.readouterr().out


def test_a_folder_named_dl_does_not_stop_dicom(command):
    Path("dl").mkdir()
    np.save(
        "dl/patient.npy",
        np.pad(np.zeros((2, 8, 8)), [(0, 0), (4, 4), (4, 4)], constant_values=-1000),
    )
    assert "Wrote 2 slices" in command("prepare", "dl", "store.h5").stdout
