"""The report's figures as files for a manuscript."""

import math
import re
import textwrap
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import matplotlib
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.patches import Rectangle

from lpd.common.array_type import Array
from lpd.common.atomic import replacing
from lpd.reporting import pictures
from lpd.reporting.results import Result

FOLDER = "report-figures"
_INCHES, _MAX_COLUMNS, _MARK = 7.0, 6, "#f5a623"


class Gallery(NamedTuple):
    """Results that show the same test image, with one window and one enlarged region for all."""

    results: list[Result]
    truth: Array
    window: Array
    region: tuple[slice, slice]

    @property
    def window_in_words(self) -> str:
        is_hounsfield = self.results[0].first.config["data"].get("name") == "mayo"
        return pictures.describe_window(self.window, is_hounsfield)


def galleries(results: list[Result]) -> list[Gallery]:
    same_truth: dict[bytes, list[Result]] = defaultdict(list)
    for result in results:
        if result.first.example:
            same_truth[result.first.example["truth"].tobytes()].append(result)
    found = []
    for group in same_truth.values():
        truth, window = group[0].first.example["truth"], group[0].first.example["window"]
        found.append(Gallery(group, truth, window, pictures.zoom_region(truth, window)))
    return found


def reconstructions(gallery: Gallery) -> Figure:
    panels = [(f"Truth\n{gallery.window_in_words}", gallery.truth)]
    for result in gallery.results:
        # Lines may break after "=", as they do at spaces.
        label = textwrap.fill(result.label().replace("=", "= "), 20).replace("= ", "=")
        panels.append((f"{label}\n{result.mean('psnr'):.2f} dB", result.first.example["image"]))
    bands = math.ceil(len(panels) / _MAX_COLUMNS)
    columns = math.ceil(len(panels) / bands)
    side = min(_INCHES / columns, 2.0)
    tallest_title = max(title.count("\n") + 1 for title, _ in panels)
    band = 2 * side * min(gallery.truth.shape[0] / gallery.truth.shape[1], 2) + 0.13 * tallest_title
    tight = ConstrainedLayoutEngine(w_pad=0.01, h_pad=0.01, wspace=0, hspace=0)
    figure = Figure(figsize=(side * columns, bands * band), layout=tight)
    grid = figure.subplots(2 * bands, columns, squeeze=False)
    for axes in grid.flat:
        axes.set_axis_off()
    rows, across = gallery.region
    low, high = gallery.window
    for number, (title, image) in enumerate(panels):
        band_number, column = divmod(number, columns)
        whole, enlarged = grid[2 * band_number : 2 * band_number + 2, column]
        for axes, part in [(whole, image), (enlarged, image[gallery.region])]:
            axes.imshow(part, cmap="gray", vmin=low, vmax=high, interpolation="none")
        corner = across.start - 0.5, rows.start - 0.5
        size = across.stop - across.start, rows.stop - rows.start
        whole.add_patch(Rectangle(corner, *size, fill=False, edgecolor=_MARK, linewidth=0.6))
        whole.set_title(title, fontsize=7.5, pad=2, parse_math=False)
    return figure


def save(results: list[Result], charts: dict[str, dict[str, Figure]], root: Path) -> list[str]:
    """Returns the files' names."""
    figures, names = {}, []
    for number, gallery in enumerate(galleries(results), 1):
        figures["images" if number == 1 else f"images-{number}"] = reconstructions(gallery)
    for group in charts.values():
        for title, figure in group.items():
            figures["-".join(re.findall(r"[a-z0-9]+", title.lower()))[:80]] = figure
    # Journals refuse the Type 3 fonts that Matplotlib embeds by default.
    with matplotlib.rc_context({"pdf.fonttype": 42}):
        for name, figure in figures.items():
            for ending in ("pdf", "svg"):
                names.append(f"{FOLDER}/{name}.{ending}")
                with replacing(root / names[-1]) as partial:
                    figure.savefig(partial, bbox_inches="tight")
    return names
