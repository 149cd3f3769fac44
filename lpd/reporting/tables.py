"""The comparison as rows, and as CSV and LaTeX."""

import csv
import io
import math
import re
from typing import Any

from lpd.reporting import setup
from lpd.reporting.paper import published
from lpd.reporting.results import Result

HEADER = [
    "Method",
    "PSNR (dB)",
    "Paper's PSNR",
    "SSIM",
    "SSIM, range 2",
    "Paper's SSIM",
    "Runtime (ms)",
    "Parameters",
    "Training",
]
_LATEX = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "[": "{[}",
    "±": r"$\pm$",
    "\n": " ",
}


def record(result: Result) -> dict[str, Any]:
    """One row with numbers as numbers; None where there is none."""
    paper = published(result.first.config, result.first.metrics)
    row: dict[str, Any] = {"method": result.label(), "seeds": len(result.runs)}
    for name in ("psnr", "ssim", "ssim_paper"):
        row |= {name: result.mean(name), f"{name}_std": result.spread(name)}
    row |= {"published_psnr": paper and paper.psnr, "published_ssim": paper and paper.ssim}
    row |= {name: result.mean(name) for name in ("runtime_ms", "train_minutes")}
    row |= {name: result.first.metrics.get(name) for name in ("parameters", "steps", "batch_size")}
    row |= {"note": result.caveat, "folder": "; ".join(run.name for run in result.runs)}
    described = setup.describe(result.first.config, result.first.overrides)
    row |= dict(zip(map(str.lower, setup.HEADER), described, strict=True))
    return {k: None if isinstance(v, float) and math.isnan(v) else v for k, v in row.items()}


def cells(result: Result) -> list[str]:
    row = record(result)

    def number(name: str, digits: int) -> str:
        if row[name] is None:
            return ""
        spread = row.get(f"{name}_std")
        return f"{row[name]:,.{digits}f}" + ("" if spread is None else f" ± {spread:.{digits}f}")

    remarks = list(filter(None, [f"{row['seeds']} seeds" * (row["seeds"] > 1), row["note"]]))
    return [
        row["method"] + (f" ({', '.join(remarks)})" if remarks else ""),
        *(number(name, 2) for name in ("psnr", "published_psnr")),
        *(number(name, 3) for name in ("ssim", "ssim_paper", "published_ssim")),
        *(number(name, 0) for name in ("runtime_ms", "parameters")),
        setup.budget(result.first.metrics),
    ]


def spreadsheet_text(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    is_formula = isinstance(value, str) and re.match(r"\s*[=+@-]|[\t\r]", value)
    return f"'{value}" if is_formula else value


def as_csv(results: list[Result]) -> str:
    text = io.StringIO()
    rows = [record(result) for result in results]
    csv.writer(text).writerows(
        [*map(list, rows[:1]), *(map(spreadsheet_text, row.values()) for row in rows)]
    )
    return text.getvalue()


def as_latex(results: list[Result]) -> str:
    def line(texts: list[str]) -> str:
        return " & ".join(text.translate(str.maketrans(_LATEX)) for text in texts) + r" \\"

    return "\n".join(
        [
            r"% Needs \usepackage{booktabs}.",
            r"\begin{tabular}{l" + "r" * (len(HEADER) - 1) + "}",
            *(r"\toprule", line(HEADER), r"\midrule"),
            *(line(cells(result)) for result in results),
            *(r"\bottomrule", r"\end{tabular}", ""),
        ]
    )
