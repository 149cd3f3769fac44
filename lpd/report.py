"""python -m lpd.report DIR: compares the runs in a folder."""

import textwrap
from pathlib import Path

from lpd.cli import Parser, plain_errors
from lpd.common.atomic import write_text
from lpd.common.text_table import printable, text_table


def write_report(folder: Path, to_wandb: bool, against: Path | None = None) -> None:
    from lpd.reporting import charts, figures, latex, page, pairing, setup, tables
    from lpd.reporting.collecting import collect
    from lpd.reporting.wandb_table import log_comparison

    results, problems = collect(folder)
    notes = [tables.legend(results)]
    if against is not None:
        notes.append(pairing.compare(results, folder, against))
    shown = [table for table in (tables.comparison(results), tables.grid(results)) if table]
    drawn = {
        "Ablations": charts.ablations(results),
        "Noise": charts.noise_spectra(results),
        "Learning curves": charts.learning_curves(results),
    }
    html = page.render(folder.resolve().name, results, problems, notes, drawn)
    write_text(folder / "report.html", html)
    write_text(folder / "report.csv", tables.as_csv(results))
    write_text(folder / "report.tex", latex.as_latex(shown, notes))
    figures.save(results, drawn, folder)

    if results:
        print("\n\n".join(text_table(*table) for table in shown))
        print("\n" + textwrap.fill(printable(" ".join(notes)), 100, break_on_hyphens=False))
    setups = {tuple(setup.describe(r.first.config, r.first.overrides)[:3]) for r in results}
    print("".join(f"\nSet-up: {printable('; '.join(words))}" for words in sorted(setups)))
    if problems:
        rows = [(job.folder, job.state, job.detail) for job in problems]
        print("\n" + text_table(["Folder", "State", "Detail"], rows))
    loggers = [result.first.config["logger"] for result in results]
    logger = next((each for each in loggers if each.get("name") == "wandb"), None)
    if to_wandb and logger:
        log_comparison(results, folder, logger)
    print(f"\nReport: {folder / 'report.html'}")


def main() -> None:
    parser = Parser(
        "report", "Prints a table, and writes report.html, .csv, .tex and report-figures/ into DIR."
    )
    parser.add_argument("folder", metavar="DIR", type=Path, help="a run, or any folder above runs")
    parser.add_argument(
        "--against", metavar="RUN", type=Path, help="test each row against this run, image by image"
    )
    parser.add_argument(
        "--no-wandb", action="store_true", help="do not log the table, though the runs used wandb"
    )
    args = parser.parse_args()
    with plain_errors():
        write_report(args.folder, not args.no_wandb, args.against)


if __name__ == "__main__":
    main()
