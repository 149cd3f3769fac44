"""The self-contained HTML report."""

import base64
import math
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from lpd.common.array_type import Array
from lpd.io.runs import colours
from lpd.reporting import charts, pictures, setup, tables
from lpd.reporting.collecting import Problem
from lpd.reporting.figures import Gallery, galleries
from lpd.reporting.results import Result


def render(
    scores: tables.Table,
    results: list[Result],
    problems: list[Problem],
    notes: list[str],
    files: list[str],
    drawn: dict[str, dict[str, Figure]],
) -> str:
    """`drawn` holds the charts, under their headings. `files` are the report's others."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters["uri"] = _data_uri
    return environment.get_template("report.html.j2").render(
        files=files,
        scores=scores.only(key for key in scores.keys if key not in tables.COSTS),
        costs=scores.only(key for key in scores.keys if key in tables.COSTS),
        grid=tables.grid(results),
        notes=notes,
        setup_header=setup.HEADER,
        setups=[
            (r.label(), *setup.describe(r.first.config, r.first.metrics, r.first.overrides))
            for r in results
        ],
        problems=problems,
        galleries=list(map(_gallery, galleries(results))),
        charts={
            heading: {name: charts.png(figure) for name, figure in group.items()}
            for heading, group in drawn.items()
        },
        iterates=[_iterates(result) for result in results if "primal" in result.first.example],
    )


def _data_uri(png: bytes) -> str:
    return f"data:image/png;base64,{base64.b64encode(png).decode()}"


def _gallery(gallery: Gallery) -> dict[str, Any]:
    results, truth, window, region = gallery

    def card(label: str, note: str, image: Array) -> dict[str, Any]:
        return {
            "label": label,
            "note": note,
            "image": pictures.png(colours.grey(image, window)),
            "zoom": pictures.png(colours.grey(image[region], window)),
            "error": pictures.png(colours.error(image, truth, window)),
        }

    cards = [card("Truth", "", truth)]
    for result in results:
        score = f"{result.mean('psnr'):.2f} dB"
        note = f"{score}, {result.caveat}" if result.caveat else score
        cards.append(card(result.label(), note, result.first.example["image"]))
    (rows, columns), (height, width) = region, truth.shape
    return {
        "window": gallery.window_in_words,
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
        "rows": {
            name: [pictures.png(colours.stretched(state)) for state in steps]
            for name, steps in channels.items()
        },
    }
