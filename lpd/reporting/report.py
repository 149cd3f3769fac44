"""`lpd report` from start to end."""

import textwrap
from pathlib import Path

from lpd.common.atomic import write_text
from lpd.common.errors import LpdError
from lpd.common.text_table import printable, text_table
from lpd.io.runs.privacy import may_upload
from lpd.reporting import charts, figures, latex, page, pairing, records, setup, tables
from lpd.reporting.collecting import collect
from lpd.reporting.results import Result
from lpd.reporting.wandb_table import log_comparison


def write_report(
    folder: Path, to_wandb: bool | None, against: Path | None, columns: list[str] | None
) -> None:
    results, problems = collect(folder)
    tests = [] if against is None else [pairing.compare(results, folder, against)]
    tests += pairing.best_against_next(results, explains=against is None)
    whole, grid = tables.comparison(results), tables.grid(results)
    shown = whole.only(columns or tables.usual_keys(whole))
    for_print = shown if columns else latex.fitting(whole)
    if not latex.fits(for_print):
        raise LpdError("Those --columns are too wide for an article's page. Choose fewer.")

    def notes(table: tables.Table) -> list[str]:
        is_marked = any(column.best for column in table.columns)
        bold = ["Bold is the best on the same scans."] if is_marked else []
        return [*bold, *tables.legend(table, results), *tests]

    setups = sorted(
        {"; ".join(setup.describe(r.first.config, r.first.metrics, [])[:3]) for r in results}
    )
    caption = [f"Data: {setups[0]}."] if len(setups) == 1 else []
    manuscript = latex.as_latex(for_print, " ".join(caption + notes(for_print))) if results else ""
    if grid:
        manuscript += latex.as_latex(grid, f"{grid.labels.title}. {tables.legend(grid, [])[0]}")
    drawn = {
        "Ablations": charts.ablations(results),
        "Noise": charts.noise_spectra(results),
        "Learning curves": charts.learning_curves(results),
    }
    write_text(folder / "report.csv", records.as_csv(results))
    write_text(folder / "report.tex", manuscript)
    files = ["report.tex", "report.csv", *figures.save(results, drawn, folder)]
    html = page.render(shown, results, problems, notes(shown), files, drawn)
    write_text(folder / "report.html", html)

    if results:
        print("\n\n".join(text_table(each.header, each.rows) for each in (shown, grid) if each))
        text = printable(" ".join(tables.legend(shown, results) + tests))
        print("\n" + textwrap.fill(text, 100, break_on_hyphens=False))
    print("".join(f"\nSet-up: {printable(words)}" for words in setups))
    if problems:
        rows = [(job.folder, job.state, job.detail) for job in problems]
        print("\n" + text_table(["Folder", "State", "Detail"], rows))
    _log(results, folder, to_wandb)
    if for_print.keys != shown.keys:
        print(f"\nreport.tex has the columns {','.join(for_print.keys)}. --columns sets them.")
    print(f"\nReport: {folder / 'report.html'}")


def _log(results: list[Result], folder: Path, is_asked: bool | None) -> None:
    settings = [result.first.config for result in results]
    loggers = [each["logger"] for each in settings if each["logger"].get("name") == "wandb"]
    if is_asked is None:
        is_asked = all(may_upload(each, "pictures") for each in settings)
    if is_asked and loggers:
        log_comparison(results, folder, loggers[0])
