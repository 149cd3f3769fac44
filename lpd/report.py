"""python -m lpd.report DIR: compares the runs in a folder."""

from pathlib import Path

from lpd.cli import Parser, plain_errors
from lpd.common.atomic import write_text
from lpd.common.text_table import printable, text_table


def write_report(folder: Path, to_wandb: bool) -> None:
    from lpd.reporting import page, setup, tables
    from lpd.reporting.results import collect
    from lpd.reporting.wandb_table import log_comparison

    results, problems = collect(folder)
    write_text(folder / "report.html", page.render(folder.resolve().name, results, problems))
    write_text(folder / "report.csv", tables.as_csv(results))
    write_text(folder / "report.tex", tables.as_latex(results))
    print(text_table(tables.HEADER, [tables.cells(result) for result in results]))
    setups = {tuple(setup.describe(r.first.config, r.first.overrides)[:3]) for r in results}
    print("".join(f"\nSet-up: {printable('; '.join(words))}" for words in sorted(setups)))
    if problems:
        rows = [(job.folder, job.state, job.detail) for job in problems]
        print("\n" + text_table(["Folder", "State", "Detail"], rows))
    loggers = [result.first.config["logger"] for result in results]
    if to_wandb and (
        logger := next((each for each in loggers if each.get("name") == "wandb"), None)
    ):
        log_comparison(results, folder, logger)
    print(f"\nReport: {folder / 'report.html'}")


def main() -> None:
    parser = Parser("report", "Prints a table, and writes report.html, .csv and .tex into DIR.")
    parser.add_argument("folder", metavar="DIR", type=Path, help="a run, or any folder above runs")
    parser.add_argument(
        "--no-wandb", action="store_true", help="do not log the table, though the runs used wandb"
    )
    args = parser.parse_args()
    with plain_errors():
        write_report(args.folder, to_wandb=not args.no_wandb)


if __name__ == "__main__":
    main()
