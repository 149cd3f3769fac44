"""Each interface's messages name options as that interface takes them."""

import numpy as np
import pytest
from helpers import discs, parallel

import lpd
from lpd.ct.inference.request import JOB_KEYWORDS


@pytest.mark.parametrize(
    ("typed", "spelled"),
    [
        ("Pass --axis -50.25.", "Pass axis=-50.25."),
        ("Try --angles 0:179.5 --angle-unit degrees", 'Try angles="0:179.5" angle_unit="degrees"'),
        ("--axis and --detector-offset say the same", "`axis` and `detector_offset` say the same"),
        ("Give --thickness MM, or --as-stated.", "Give thickness=MM, or as_stated=True."),
        ("pass --no-neighbours or --no-repair", "pass neighbours=False or no_repair=True"),
        ("a--bin/--bin.tif is --odd", "a--bin/--bin.tif is --odd"),
        ("Run:\nlpd reconstruct a b --bin 2", "Run:\nlpd reconstruct a b --bin 2"),
    ],
)
def test_flags_become_keywords(typed, spelled):
    assert JOB_KEYWORDS(typed) == spelled


def test_one_refusal_in_three_interfaces(cli, train):
    np.save("scan.npy", discs(parallel(np.arange(0, 180, 3), 64, axis=36), 20)[1])
    given = {"angles": "0:177", "axis": 25, "layout": "ad", "input": "line-integrals"}
    with pytest.raises(SystemExit, match=r"(?s)Pass --axis 3[56]\.\d.*--as-stated"):
        cli("reconstruct", "scan.npy", "out.npy", *(f"--{k}={v}" for k, v in given.items()))
    for call in (lpd.read_scan, lpd.reconstruct_scan):
        with pytest.raises(lpd.LpdError, match=r"(?s)Pass axis=3[56]\.\d.*as_stated=True"):
            call("scan.npy", **given)
    keys = [f"data.{key}={value}" for key, value in given.items()]
    with pytest.raises(lpd.LpdError, match=r"(?s)Pass data.axis=3[56]\.\d.*data.as_stated=true"):
        train("run", "data=scan", "data.path=scan.npy", *keys)
