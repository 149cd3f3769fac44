"""The comparison as rows of numbers, as tables of text, and as CSV."""

import csv
import io
import math
from typing import Any, NamedTuple

from lpd.common.quoting import spreadsheet_text
from lpd.reporting import setup
from lpd.reporting.labels import values_in_order
from lpd.reporting.paper import published
from lpd.reporting.results import Result

_CT_SCORES = ("bias_hu", "noise_hu", "detectability", "detectability_low", "detectability_high")
_PAIRED = ("psnr_difference", "psnr_low", "psnr_high", "p_value")


class Table(NamedTuple):
    header: list[str]
    rows: list[list[str]]


def records(results: list[Result]) -> list[dict[str, Any]]:
    """Rows with the same keys, and numbers as numbers; None where there is none."""
    metric_names = user_metrics(results)
    has_ct_scores = any("bias_hu" in result.first.metrics for result in results)
    rows = []
    for result in results:
        row = _record(result)
        if result.paired:
            row |= dict(zip(_PAIRED, result.paired, strict=True))
            row["independent_units"] = result.units
        for name in metric_names:
            row |= {name: result.mean(name), f"{name}_std": result.spread(name)}
        if has_ct_scores:
            row |= {name: result.mean(name) for name in _CT_SCORES}
        rows.append({key: None if _is_nan(value) else value for key, value in row.items()})
    return rows


def user_metrics(results: list[Result]) -> list[str]:
    """The names under `metrics.*` in any row, in their order."""
    names = []
    for result in results:
        metrics = result.first.config.get("metrics") or {}
        names += [name for name, target in metrics.items() if target is not None]
    return list(dict.fromkeys(names))


def _record(result: Result) -> dict[str, Any]:
    paper = published(result.first.config, result.first.metrics)
    row: dict[str, Any] = {"method": result.label(), "seeds": result.seeds}
    for name in ("psnr", "ssim", "ssim_paper"):
        row |= {name: result.mean(name), f"{name}_std": result.spread(name)}
    row["published_psnr"], row["published_ssim"] = paper or (None, None)
    row |= {name: result.mean(name) for name in ("runtime_ms", "train_minutes")}
    row |= {name: result.first.metrics.get(name) for name in ("parameters", "steps", "batch_size")}
    row |= {"note": result.caveat, "folder": "; ".join(run.name for run in result.runs)}
    described = setup.describe(result.first.config, result.first.overrides)
    row |= dict(zip(map(str.lower, setup.HEADER), described, strict=True))
    return row | {"psnr_seed_std": result.seed_spread(), "val_psnr": result.mean("val_psnr")}


def _is_nan(value: Any) -> bool:
    return isinstance(value, float) and math.isnan(value)


def comparison(results: list[Result]) -> Table:
    """The main table, without the columns that no row has."""
    metric_names = user_metrics(results)
    rows = [_cells(r, row, metric_names) for r, row in zip(results, records(results), strict=True)]
    header = [name for name in (rows[0] if rows else ()) if any(row[name] for row in rows)]
    return Table(header, [[row[name] for name in header] for row in rows])


def _cells(result: Result, row: dict[str, Any], metric_names: list[str]) -> dict[str, str]:
    def number(name: str, style: str) -> str:
        return "" if row.get(name) is None else format(row[name], style)

    def with_spread(name: str, style: str, spread_style: str = "") -> str:
        spread = number(f"{name}_std", spread_style or style)
        return f"{number(name, style)} ± {spread}" if spread else number(name, style)

    def with_interval(name: str, low: str, high: str, style: str) -> str:
        if row.get(low) is None:
            return number(name, style)
        return f"{number(name, style)} [{number(low, style)}, {number(high, style)}]"

    remarks = [f"{row['seeds']} seeds"] if row["seeds"] > 1 else []
    if row["note"]:
        remarks.append(row["note"])
    p_value = row.get("p_value")
    return {
        "Method": row["method"] + (f" ({', '.join(remarks)})" if remarks else ""),
        "PSNR (dB)": with_spread("psnr", ".2f"),
        "Difference [95%]": with_interval("psnr_difference", "psnr_low", "psnr_high", "+.2f"),
        "p": "<0.001" if p_value is not None and p_value < 0.001 else number("p_value", ".3f"),
        "Paper's PSNR": number("published_psnr", ".2f"),
        "Seeds' SD (dB)": number("psnr_seed_std", ".2f"),
        "SSIM": with_spread("ssim", ".3f"),
        **{name: with_spread(name, ".4g", ".2g") for name in metric_names},
        "Bias (HU)": number("bias_hu", ".1f"),
        "Noise (HU)": number("noise_hu", ".1f"),
        "d' [95%]": with_interval(
            "detectability", "detectability_low", "detectability_high", ".2f"
        ),
        "SSIM, range 2": with_spread("ssim_paper", ".3f"),
        "Paper's SSIM": number("published_ssim", ".3f"),
        "Runtime (ms)": number("runtime_ms", ",.0f"),
        "Parameters": number("parameters", ",.0f"),
        "Training": setup.budget(result.first.metrics),
    }


def legend(results: list[Result]) -> str:
    text = "± is one standard deviation over the test images."
    if any(result.seeds > 1 for result in results):
        text += " A row with several seeds has their mean, and Seeds' SD is that of its PSNR."
    return text


def grid(results: list[Result]) -> Table | None:
    """For a sweep over two keys: PSNR, with one key across and the other down."""
    keys = sorted({key for result in results for key in result.varied}, reverse=True)
    across = max(keys, key=lambda key: sum(key in r.varied for r in results), default="")
    members = [result for result in results if across in result.varied]
    cells = {(r.label(without=across), str(r.varied[across])): r for r in members}
    down = list(dict.fromkeys(label for label, _ in cells))
    columns = values_in_order(members, across)
    is_filled = len(members) == len(cells) > len(down) * len(columns) / 2
    if min(len(down), len(columns)) < 2 or not is_filled:
        return None

    def cell(label: str, column: str) -> str:
        result = cells.get((label, column))
        return f"{result.mean('psnr'):.2f} ± {result.spread('psnr'):.2f}" if result else ""

    header = [f"PSNR (dB) by {across.removesuffix('.name')}", *columns]
    return Table(header, [[label, *(cell(label, column) for column in columns)] for label in down])


def as_csv(results: list[Result]) -> str:
    text = io.StringIO()
    writer, rows = csv.writer(text), records(results)
    if rows:
        writer.writerow(rows[0].keys())
    for row in rows:
        writer.writerow(spreadsheet_text(value) for value in row.values())
    return text.getvalue()
