"""The picture of docs/your-own-scan.md. python cylinder.py FRAME.png VOLUME.tif PICTURE.png"""

import sys

import tifffile
from matplotlib.figure import Figure
from PIL import Image

frame, volume, picture = sys.argv[1:]
values = tifffile.imread(volume)
cuts = {
    "Slices 65 to 74": values[65:75].mean(0),
    "Slices 220 to 229": values[220:230].mean(0),
    "Columns 165 to 174": values[..., 165:175].mean(2),
}
figure = Figure((12, 3.3), dpi=90)
figure.subplots_adjust(0, 0, 1, 0.91, wspace=0.02)
first, *others = figure.subplots(1, 4)
first.imshow(Image.open(frame), "gray")
first.set_title("A raw frame")
for axes, (title, cut) in zip(others, cuts.items(), strict=True):
    axes.imshow(cut, "gray", vmin=0, vmax=0.045)
    axes.set_title(title)
for axes in figure.axes:
    axes.set_axis_off()
figure.savefig(picture)
Image.open(picture).convert("L").save(picture)
