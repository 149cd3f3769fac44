"""The self-contained HTML report."""

import base64
import math
from collections import defaultdict
from pathlib import Path
from typing import Any

import jinja2

from lpd.common.array_type import Array
from lpd.reporting import charts, pictures, setup, tables
from lpd.reporting.results import Problem, Result


def render(title: str, results: list[Result], problems: list[Problem]) -> str:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters["uri"] = lambda png: (
        f"data:image/png;base64,{base64.b64encode(png).decode()}"
    )
    same_truth: dict[bytes, list[Result]] = defaultdict(list)
    for result in results:
        if result.first.example:
            same_truth[result.first.example["truth"].tobytes()].append(result)
    return environment.get_template("report.html.j2").render(
        title=title,
        header=tables.HEADER,
        rows=[tables.cells(result) for result in results],
        setup_header=setup.HEADER,
        setups=[(r.label(), *setup.describe(r.first.config, r.first.overrides)) for r in results],
        problems=problems,
        galleries=[_gallery(group) for group in same_truth.values()],
        curves=charts.learning_curves(results),
        ablations=charts.ablations(results),
        iterates=[_iterates(result) for result in results if "primal" in result.first.example],
    )


def _gallery(results: list[Result]) -> dict[str, Any]:
    first = results[0].first
    truth, window = first.example["truth"], first.example["window"]
    region = pictures.zoom_region(truth, window)

    def card(label: str, note: str, image: Array) -> dict[str, Any]:
        return {
            "label": label,
            "note": note,
            "image": pictures.windowed(image, window),
            "zoom": pictures.windowed(image[region], window),
            "error": pictures.error_map(image, truth, window),
        }

    cards = [card("Truth", "", truth)]
    cards += [
        card(
            r.label(),
            ", ".join(filter(None, [f"{r.mean('psnr'):.2f} dB", r.caveat])),
            r.first.example["image"],
        )
        for r in results
    ]
    (rows, columns), (height, width) = region, truth.shape
    return {
        "window": pictures.describe_window(window, first.config["data"].get("name") == "mayo"),
        "cards": cards,
        # As even a split as there is, so that no card stands alone in the last row.
        "columns": max(3, math.ceil(len(cards) / math.ceil(len(cards) / 6))),
        "box": {
            "top": rows.start / height,
            "left": columns.start / width,
            "height": (rows.stop - rows.start) / height,
            "width": (columns.stop - columns.start) / width,
        },
    }


def _iterates(result: Result) -> dict[str, Any]:
    example = result.first.example
    channels = {f"Primal {i + 1}": f for i, f in enumerate(example["primal"].swapaxes(0, 1))}
    channels |= {f"Dual {i + 1}": h for i, h in enumerate(example["dual"].swapaxes(0, 1))}
    return {
        "label": result.label(),
        "open": result.first.metrics["method"] == "primal_dual",
        "numbers": example["iterations"].tolist(),
        "rows": {name: list(map(pictures.stretched, steps)) for name, steps in channels.items()},
    }
