"""Learning curves and ablation plots, as PNG."""

import io
from collections import defaultdict
from typing import Any

from matplotlib.figure import Figure

from lpd.reporting.results import Result

_DASHES = ("-", "--", ":", "-.")


def _figure(x_label: str, y_label: str) -> tuple[Figure, Any]:
    figure = Figure(figsize=(10, 3.8))
    axes = figure.subplots()
    axes.set_xlabel(x_label, parse_math=False)
    axes.set_ylabel(y_label)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _png(figure: Figure, axes: Any) -> bytes:
    for text in axes.legend(
        loc="upper left", bbox_to_anchor=(0, -0.17), frameon=False, ncols=2
    ).get_texts():
        text.set_parse_math(False)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130, bbox_inches="tight")
    return buffer.getvalue()


def _style(number: int) -> dict[str, str]:
    return {"color": f"C{number % 10}", "linestyle": _DASHES[number // 10 % len(_DASHES)]}


def learning_curves(results: list[Result]) -> dict[str, bytes]:
    """Validation PSNR, and one chart for each kind of loss, since they share no scale."""
    lines: dict[tuple[str, str], list[Any]] = defaultdict(list)
    for number, result in enumerate(results):
        rows = result.first.curves
        loss = f"Training loss ({result.first.config['recipe']['loss']})"
        for column, title in [("val_psnr", "Validation PSNR (dB)"), ("train_loss", loss)]:
            if points := [(row["step"], row[column]) for row in rows if column in row]:
                lines[column, title].append((number, result.label(), points))
    charts = {}
    for (column, title), curves in lines.items():
        figure, axes = _figure("Step", title)
        for number, label, points in curves:
            marker = "o" if len(points) < 25 else ""
            axes.plot(
                *zip(*points, strict=True),
                label=label,
                marker=marker,
                lw=1.2,
                ms=4,
                **_style(number),
            )
        if column == "train_loss" and all(y > 0 for *_, points in curves for _, y in points):
            axes.set_yscale("log")
        charts[title] = _png(figure, axes)
    return charts


def ablations(results: list[Result]) -> dict[str, bytes]:
    """Test PSNR against each setting that was varied while the others stood still."""
    charts = {}
    for key in sorted({key for result in results for key in result.varied}):
        lines: dict[str, list[Result]] = defaultdict(list)
        for result in results:
            if key in result.varied:
                lines[result.label(without=key)].append(result)
        if not (lines := {label: line for label, line in lines.items() if len(line) > 1}):
            continue
        values = [result.varied[key] for line in lines.values() for result in line]
        is_numeric = all(isinstance(value, int | float) for value in values)
        ticks = list(dict.fromkeys(map(str, sorted(values) if is_numeric else values)))
        figure, axes = _figure(key.removesuffix(".name"), "Test PSNR (dB)")
        for number, (label, line) in enumerate(lines.items()):
            points = [
                (ticks.index(str(r.varied[key])), r.mean("psnr"), r.spread("psnr")) for r in line
            ]
            axes.errorbar(
                *zip(*sorted(points), strict=True),
                label=label,
                marker="o",
                capsize=3,
                **_style(number),
            )
        axes.set_xticks(range(len(ticks)), ticks, parse_math=False)
        charts[key] = _png(figure, axes)
    return charts
