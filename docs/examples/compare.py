"""python docs/examples/compare.py REFERENCE.npy IMAGE.npy ...: scores and draws reconstructions."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

paths = [Path(name) for name in sys.argv[1:]]
reference = np.load(paths[0])
y, x = np.meshgrid(*(np.linspace(-1, 1, side) for side in reference.shape), indexing="ij")
seen = x**2 + y**2 < 1  # The corners are outside the field of view, where FBP is wrong.

figure = Figure(figsize=(3 * len(paths), 3.3), layout="constrained")
for axes, path in zip(figure.subplots(1, len(paths)), paths, strict=True):
    image, title = np.load(path), path.stem
    if path != paths[0]:
        error = np.sqrt(np.mean((image - reference)[seen] ** 2))
        title += f": {20 * np.log10(np.ptp(reference[seen]) / error):.2f} dB"
        print(title)
    axes.imshow(image * seen, cmap="gray", vmin=0, vmax=reference.max())
    axes.set_title(title, parse_math=False)
    axes.set_axis_off()
figure.savefig(paths[0].with_name("comparison.png"))
