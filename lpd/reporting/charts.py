"""Learning curves and ablation plots, and noise power spectra."""

import io
from collections import defaultdict
from typing import Any

from matplotlib.figure import Figure

from lpd.reporting.labels import values_in_order
from lpd.reporting.results import Result

_DASHES = ("-", "--", ":", "-.")


def _figure(x_label: str, y_label: str) -> tuple[Figure, Any]:
    figure = Figure(figsize=(10, 3.8))
    axes = figure.subplots()
    axes.set_xlabel(x_label, parse_math=False)
    axes.set_ylabel(y_label, parse_math=False)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _with_legend(figure: Figure, axes: Any) -> Figure:
    legend = axes.legend(loc="upper left", bbox_to_anchor=(0, -0.17), frameon=False, ncols=2)
    for text in legend.get_texts():
        text.set_parse_math(False)
    return figure


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130, bbox_inches="tight")
    return buffer.getvalue()


def _style(number: int) -> dict[str, str]:
    return {"color": f"C{number % 10}", "linestyle": _DASHES[number // 10 % len(_DASHES)]}


def learning_curves(results: list[Result]) -> dict[str, Figure]:
    """Validation PSNR, and one chart for each kind of loss, since they share no scale."""
    lines: dict[tuple[str, str], list[Any]] = defaultdict(list)
    for number, result in enumerate(results):
        rows = result.first.curves
        loss = f"Training loss ({_loss_name(result)})"
        for column, title in [("val_psnr", "Validation PSNR (dB)"), ("train_loss", loss)]:
            points = [(row["step"], row[column]) for row in rows if column in row]
            if points:
                lines[column, title].append((number, result.label(), points))
    charts = {}
    for (column, title), curves in lines.items():
        figure, axes = _figure("Step", title)
        for number, label, points in curves:
            steps, values = zip(*points, strict=True)
            marker = "o" if len(points) < 25 else ""
            axes.plot(steps, values, label=label, marker=marker, lw=1.2, ms=4, **_style(number))
        if column == "train_loss" and all(y > 0 for *_, points in curves for _, y in points):
            axes.set_yscale("log")
        charts[title] = _with_legend(figure, axes)
    return charts


def _loss_name(result: Result) -> str:
    if result.first.metrics.get("has_own_loss"):
        return f"{result.title}'s own"
    return str(result.first.config["recipe"]["loss"])


def noise_spectra(results: list[Result]) -> dict[str, Figure]:
    """A chart of the noise power spectrum of each row's first seed."""
    if not any("nps" in result.first.metrics for result in results):
        return {}
    figure, axes = _figure("Cycles per mm", "Noise power (HU² mm²)")
    for number, result in enumerate(results):
        spectrum = result.first.metrics.get("nps")
        if spectrum:
            points = spectrum["cycles_per_mm"], spectrum["hu2_mm2"]
            axes.plot(*points, label=result.label(), marker="o", ms=3, **_style(number))
    return {"Noise power spectrum": _with_legend(figure, axes)}


def ablations(results: list[Result]) -> dict[str, Figure]:
    """Test PSNR against each setting that was varied while the others stood still."""
    charts = {}
    for key in sorted({key for result in results for key in result.varied}):
        lines: dict[str, list[Result]] = defaultdict(list)
        for result in results:
            if key in result.varied:
                lines[result.label(without=key)].append(result)
        lines = {label: line for label, line in lines.items() if len(line) > 1}
        if not lines:
            continue
        ticks = values_in_order([result for line in lines.values() for result in line], key)
        figure, axes = _figure(key.removesuffix(".name"), "Test PSNR (dB)")
        for number, (label, line) in enumerate(lines.items()):
            points = [
                (ticks.index(str(r.varied[key])), r.mean("psnr"), r.spread("psnr")) for r in line
            ]
            places, means, spreads = zip(*sorted(points), strict=True)
            style = _style(number)
            axes.errorbar(places, means, spreads, label=label, marker="o", capsize=3, **style)
        axes.set_xticks(range(len(ticks)), ticks, parse_math=False)
        charts[key] = _with_legend(figure, axes)
    return charts
