"""The comparison as a wandb table with pictures, in the sweep's group."""

from pathlib import Path
from typing import Any

from lpd.io.runs import colours
from lpd.io.runs.run_folder import sweep_name
from lpd.io.runs.wandb_run import wandb_run
from lpd.reporting import tables
from lpd.reporting.results import Result


def log_comparison(results: list[Result], folder: Path, logger: dict[str, Any]) -> None:
    import wandb

    def images(example: dict[str, Any]) -> list[Any]:
        if not example:
            return [None, None]
        image, truth, window = (example[key] for key in ("image", "truth", "window"))
        pictures = colours.grey(image, window), colours.error(image, truth, window)
        return list(map(wandb.Image, pictures))

    records = tables.records(results)
    # Apart from the run's own, if the folder is a single run.
    report_folder = folder / "wandb" / "report"
    with wandb_run(
        logger, report_folder, name="report", group=sweep_name(folder), job_type="report"
    ) as run:
        pairs = zip(records, results, strict=True)
        rows: Any = [[*record.values(), *images(result.first.example)] for record, result in pairs]
        columns: Any = [*records[0], "reconstruction", "error"]
        run.log({"comparison": wandb.Table(columns=columns, data=rows)})
