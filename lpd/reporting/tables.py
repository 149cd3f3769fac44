"""The comparison as tables of text."""

from collections.abc import Callable, Collection, Iterable
from typing import Any, NamedTuple

from lpd.common.errors import one_of
from lpd.common.words import significant
from lpd.reporting import setup
from lpd.reporting.labels import values_in_order
from lpd.reporting.pairing import comparable_groups
from lpd.reporting.records import records
from lpd.reporting.results import Result

COSTS = ("runtime_ms", "parameters", "training")
_TITLES = {
    "psnr": "PSNR (dB)",
    "published_psnr": "Paper's PSNR",
    "psnr_difference": "Difference [95%]",
    "p_value": "p",
    "psnr_seed_std": "Seeds' SD (dB)",
    "ssim": "SSIM",
    "ssim_paper": "SSIM, range 2",
    "published_ssim": "Paper's SSIM",
    "fastmri_psnr": "fastMRI's PSNR",
    "fastmri_ssim": "fastMRI's SSIM",
    "fastmri_nmse": "NMSE",
    "bias_hu": "Bias (HU)",
    "noise_hu": "Noise (HU)",
    "detectability": "d' [95%]",
    "runtime_ms": "Runtime (ms)",
    "parameters": "Parameters",
    "training": "Training",
}
# The best of a column has the most of this. Nothing says which way a user's metric points.
_MERITS: dict[str, Callable[[float], float]] = {
    **dict.fromkeys(("psnr", "ssim", "ssim_paper", "detectability"), float),
    **dict.fromkeys(("fastmri_psnr", "fastmri_ssim"), float),
    **dict.fromkeys(("bias_hu", "noise_hu", "fastmri_nmse"), lambda value: -abs(value)),
}


class Column(NamedTuple):
    key: str  # as in report.csv
    title: str
    cells: list[str]
    best: Collection[int] = ()  # rows


class Table(NamedTuple):
    labels: Column
    columns: list[Column]

    @property
    def header(self) -> list[str]:
        return [column.title for column in (self.labels, *self.columns)]

    @property
    def rows(self) -> list[tuple[str, ...]]:
        return list(zip(*(each.cells for each in (self.labels, *self.columns)), strict=True))

    @property
    def keys(self) -> list[str]:
        return [column.key for column in self.columns]

    def only(self, keys: Iterable[str]) -> "Table":
        by_key = dict(zip(self.keys, self.columns, strict=True))
        return self._replace(columns=[by_key[one_of("--columns", key, by_key)] for key in keys])


def comparison(results: list[Result]) -> Table:
    """The main table, with each column that some row has."""
    rows = records(results)
    cells = [_cells(result, row) for result, row in zip(results, rows, strict=True)]
    own = [name for result in results for name in result.user_metrics]
    usual = list(_TITLES)
    keys = dict.fromkeys([*usual[: usual.index("bias_hu")], *own, *usual])
    groups = comparable_groups(results)
    columns = []
    for key in keys:
        texts = [each.get(key, "") for each in cells]
        if any(texts):
            best = [at for group in groups for at in _best(key, texts, group)]
            columns.append(Column(key, _TITLES.get(key, key), texts, best))
    return Table(Column("method", "Method", list(map(_label, rows))), columns)


def _best(key: str, texts: list[str], group: list[int]) -> list[int]:
    """By the digits that are shown, so that rows that read the same tie."""
    if key not in _MERITS:
        return []
    merits = {at: _MERITS[key](float(texts[at].split()[0])) for at in group if texts[at]}
    return [at for at in merits if len(merits) > 1 and merits[at] == max(merits.values())]


def _label(row: dict[str, Any]) -> str:
    remarks = [f"{row['seeds']} seeds"] if row["seeds"] > 1 else []
    if row["note"]:
        remarks.append(row["note"])
    return f"{row['method']} ({', '.join(remarks)})" if remarks else str(row["method"])


def _cells(result: Result, row: dict[str, Any]) -> dict[str, str]:
    def number(name: str, style: str) -> str:
        return "" if row.get(name) is None else format(row[name], style)

    def with_spread(name: str, style: str, spread_style: str = "") -> str:
        spread = number(f"{name}_std", spread_style or style)
        return f"{number(name, style)} ± {spread}" if spread else number(name, style)

    def with_interval(name: str, low: str, high: str, style: str) -> str:
        if row.get(low) is None:
            return number(name, style)
        return f"{number(name, style)} [{number(low, style)}, {number(high, style)}]"

    difference = with_interval("psnr_difference", "psnr_low", "psnr_high", "+.2f")
    return {
        "psnr": with_spread("psnr", ".2f"),
        "published_psnr": number("published_psnr", ".2f"),
        "psnr_difference": "reference" if result.is_reference else difference,
        "p_value": "" if row.get("p_value") is None else setup.p_value(row["p_value"]),
        "psnr_seed_std": number("psnr_seed_std", ".2f"),
        "ssim": with_spread("ssim", ".3f"),
        "ssim_paper": with_spread("ssim_paper", ".3f"),
        "published_ssim": number("published_ssim", ".3f"),
        **{name: with_spread(name, ".4g", ".2g") or "NaN" for name in result.user_metrics},
        "fastmri_psnr": number("fastmri_psnr", ".2f"),
        **{name: number(name, ".4f") for name in ("fastmri_ssim", "fastmri_nmse")},
        "bias_hu": number("bias_hu", ".1f"),
        "noise_hu": number("noise_hu", ".1f"),
        "detectability": with_interval(
            "detectability", "detectability_low", "detectability_high", ".2f"
        ),
        "runtime_ms": "" if row["runtime_ms"] is None else significant(row["runtime_ms"]),
        "parameters": number("parameters", ",.0f"),
        "training": setup.budget(result.first.metrics),
    }


def usual_keys(table: Table) -> list[str]:
    """SSIM in the paper's convention is there only to compare with the paper's."""
    return [key for key in table.keys if key != "ssim_paper" or "published_ssim" in table.keys]


def legend(table: Table, results: list[Result]) -> list[str]:
    """What the table's columns and marks mean."""
    notes = ["± is one standard deviation over the test images."]
    if any(result.seeds > 1 for result in results):
        notes.append("A row with several seeds has their mean.")
    if "psnr_seed_std" in table.keys:
        notes.append("Seeds' SD is that of its PSNR.")
    if any("NaN" in column.cells for column in table.columns):
        notes.append("NaN: the metric is not finite on some test images; see scores.csv.")
    if {"published_psnr", "published_ssim"} & set(table.keys):
        notes.append("The paper's figures stand where data, geometry and network are the paper's.")
    return notes


def grid(results: list[Result]) -> Table | None:
    """For a sweep over two keys: PSNR, with one key across and the other down."""
    keys = sorted({key for result in results for key in result.varied}, reverse=True)
    across = max(keys, key=lambda key: sum(key in r.varied for r in results), default="")
    members = [result for result in results if across in result.varied]
    cells = {(r.label(without=across), str(r.varied[across])): r for r in members}
    down = list(dict.fromkeys(label for label, _ in cells))
    values = values_in_order(members, across)
    is_filled = len(members) == len(cells) > len(down) * len(values) / 2
    if min(len(down), len(values)) < 2 or not is_filled:
        return None

    def cell(label: str, value: str) -> str:
        result = cells.get((label, value))
        return f"{result.mean('psnr'):.2f} ± {result.spread('psnr'):.2f}" if result else ""

    columns = [Column(value, value, [cell(label, value) for label in down]) for value in values]
    return Table(Column("", f"PSNR (dB) by {across.removesuffix('.name')}", down), columns)
