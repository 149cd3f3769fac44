"""The comparison as rows of numbers, and as CSV."""

import csv
import io
import math
from typing import Any

from lpd.common.quoting import spreadsheet_text
from lpd.reporting import setup
from lpd.reporting.paper import published
from lpd.reporting.results import Result

_OPTIONAL = (
    *("fastmri_psnr", "fastmri_ssim", "fastmri_nmse"),
    *("bias_hu", "noise_hu", "detectability", "detectability_low", "detectability_high"),
)
_PAIRED = ("psnr_difference", "psnr_low", "psnr_high", "p_value")


def records(results: list[Result]) -> list[dict[str, Any]]:
    """Rows with the same keys, and numbers as numbers; None where there is none."""
    metric_names = list(dict.fromkeys(name for result in results for name in result.user_metrics))
    optional = [key for key in _OPTIONAL if any(key in each.first.metrics for each in results)]
    rows = []
    for result in results:
        row = _record(result)
        if result.paired:
            row |= dict(zip(_PAIRED, result.paired, strict=True))
            row["independent_units"] = result.units
        for name in metric_names:
            row |= {name: result.mean(name), f"{name}_std": result.spread(name)}
        row |= {name: result.mean(name) for name in optional}
        rows.append({key: None if _is_nan(value) else value for key, value in row.items()})
    return rows


def _record(result: Result) -> dict[str, Any]:
    paper = published(result.first.config, result.first.metrics)
    row: dict[str, Any] = {"method": result.label(), "seeds": result.seeds}
    for name in ("psnr", "ssim", "ssim_paper"):
        row |= {name: result.mean(name), f"{name}_std": result.spread(name)}
    row["published_psnr"], row["published_ssim"] = paper or (None, None)
    row |= {name: result.mean(name) for name in ("runtime_ms", "train_minutes")}
    row |= {name: result.first.metrics.get(name) for name in ("parameters", "steps", "batch_size")}
    row |= {"note": result.caveat, "folder": "; ".join(run.name for run in result.runs)}
    described = setup.describe(result.first.config, result.first.metrics, result.first.overrides)
    row |= dict(zip(map(str.lower, setup.HEADER), described, strict=True))
    return row | {"psnr_seed_std": result.seed_spread(), "val_psnr": result.mean("val_psnr")}


def _is_nan(value: Any) -> bool:
    return isinstance(value, float) and math.isnan(value)


def as_csv(results: list[Result]) -> str:
    text = io.StringIO()
    writer, rows = csv.writer(text), records(results)
    if rows:
        writer.writerow(rows[0].keys())
    for row in rows:
        writer.writerow(spreadsheet_text(value) for value in row.values())
    return text.getvalue()
