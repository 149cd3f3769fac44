"""`lpd reconstruct` from file to file against a slice's size: python sizes.py [MODEL ...]."""

import sys
import tempfile
from pathlib import Path

from common import usage
from volumes import write_scan

SIDES, SLICES = (256, 512, 1024, 2048), 16
_TV_SLICES = 2  # of the largest size, where TV takes minutes for each


def main(models: list[str]) -> None:
    print("side | model | core-seconds a slice, with start-up | GB")
    for side in SIDES:
        with tempfile.TemporaryDirectory() as folder:
            scan, out = Path(folder, "scan.h5"), Path(folder, "out.h5")
            write_scan(scan, SLICES, 225 * side // 256, side)
            for model in models:
                slices = _TV_SLICES if model == "tv" and side == SIDES[-1] else SLICES
                flags = ["--model", model, "--slices", f":{slices}", "--overwrite"]
                used = usage([sys.executable, "-m", "lpd.reconstruct", str(scan), str(out), *flags])
                figures = f"{used.core_seconds / slices:.2f}", f"{used.gigabytes:.1f}"
                print(side, model, *figures, sep=" | ", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or ["fbp", "tv", "general"])
