"""What each correction adds to reading a scan and reconstructing it by FBP, in CPU time."""

import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from volumes import write_scan

import lpd


def timed(path: Path, **flags: Any) -> tuple[float, float, float]:
    """Seconds to open the scan, which includes any estimate; to read it; and for its FBP."""
    times = [time.process_time()]
    with lpd.read_scan(path, **flags) as scan:
        times.append(time.process_time())
        slabs = [scan[first : first + 16] for first in range(0, len(scan), 16)]
        times.append(time.process_time())
        lpd.fbp(slabs[0], scan.geometry)
        times.append(time.process_time())
    opening, reading, slab = np.diff(times)
    return opening, reading, slab * len(slabs)


def measure(rows: int, views: int, cells: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        path, shifts = Path(folder, "scan.h5"), Path(folder, "shifts.txt")
        write_scan(path, rows, views, cells)
        with h5py.File(path, "a") as file:  # so that --flux air has something to undo
            file["exchange/data_white"][...] = 21000
        np.savetxt(shifts, np.random.default_rng(0).uniform(-3, 3, (views, 2)))
        cases: dict[str, dict[str, Any]] = {
            "none": {},
            "--rings": {"rings": True},
            "--flux air": {"flux": "air"},
            "--hardening 0.2": {"hardening": 0.2},
            "--roll 1": {"roll": 1},
            "--shifts FILE": {"shifts": shifts},
            "--paganin 25": {"paganin": 25},
            "--hardening auto": {"hardening": "auto"},
            "--shifts auto": {"shifts": "auto"},
        }
        timed(path, roll=1, paganin=1)  # Kernels are compiled.
        results = {name: timed(path, **flags) for name, flags in cases.items()}
    fbp = float(np.median([own[2] for own in results.values()]))
    print(f"{rows} slices of {cells}^2 x {views}; FBP alone takes {fbp:.2f} s")
    print("flag | opening | reading | reading and FBP, over the same without the flag")
    for name, (opening, reading, _) in results.items():
        ratio = (reading + fbp) / (results["none"][1] + fbp)
        print(f"{name} | {opening:.1f} s | {reading:.2f} s | {ratio:.2f}")


if __name__ == "__main__":
    measure(*map(int, sys.argv[1:] or (128, 450, 512)))
