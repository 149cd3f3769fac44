"""python docs/examples/compare.py REFERENCE.npy IMAGE.npy ...: scores and draws reconstructions."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

paths = [Path(name) for name in sys.argv[1:]]
fine, *images = map(np.load, paths)
size = len(images[0])
reference = fine.reshape(size, len(fine) // size, size, -1).mean((1, 3))  # on the others' grid
y, x = np.meshgrid(*(np.linspace(-1, 1, side) for side in reference.shape), indexing="ij")
seen = x**2 + y**2 < 1  # The corners are outside the field of view, where FBP is wrong.

figure = Figure(figsize=(3 * len(paths), 3.3), layout="constrained")
panels = figure.subplots(1, len(paths))
for axes, path, image in zip(panels, paths, [reference, *images], strict=True):
    title = path.stem
    if path != paths[0]:
        error = np.sqrt(np.mean((image - reference)[seen] ** 2))
        title += f": {20 * np.log10(np.ptp(reference[seen]) / error):.2f} dB"
        print(title)
    axes.imshow(image * seen, cmap="gray", vmin=0, vmax=reference.max())
    axes.set_title(title, parse_math=False)
    axes.set_axis_off()
figure.savefig(paths[0].with_name("comparison.png"))
