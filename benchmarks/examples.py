"""The test image of finished runs, side by side: python examples.py PICTURE.png TITLE=RUN ..."""

import sys
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from lpd.io.runs.run_folder import EXAMPLE_FILE, read_metrics

picture, *runs = sys.argv[1:]
panels: dict[str, Any] = {}
for title, _, folder in (run.partition("=") for run in runs):
    example = np.load(Path(folder, EXAMPLE_FILE))
    if not np.array_equal(panels.setdefault("Truth", example["truth"]), example["truth"]):
        sys.exit(f"{folder} was tested on another image.")
    psnr = read_metrics(Path(folder))["psnr"]
    panels[f"{title}: {psnr:.1f} dB"] = example["image"]

figure = Figure((3 * len(panels), 3.3), dpi=110)
figure.subplots_adjust(0, 0, 1, 0.91, wspace=0.02)
low, high = example["window"]
for axes, (title, image) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
    axes.imshow(image, "gray", vmin=low, vmax=high)
    axes.set_title(title)
    axes.set_axis_off()
figure.savefig(picture)
Image.open(picture).convert("L").save(picture)
