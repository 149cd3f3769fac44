"""The comparison as a wandb table with pictures, in the sweep's group."""

from pathlib import Path
from typing import Any

from lpd.io.runs import colours
from lpd.io.runs.privacy import may_upload
from lpd.io.runs.run_folder import sweep_name
from lpd.io.runs.wandb_run import wandb_run
from lpd.reporting.records import records
from lpd.reporting.results import Result, Run


def log_comparison(results: list[Result], folder: Path, logger: dict[str, Any]) -> None:
    import wandb

    def images(run: Run) -> list[Any]:
        example = run.example
        if not example or not may_upload(run.config, "pictures"):
            return [None, None]
        image, truth, window = (example[key] for key in ("image", "truth", "window"))
        pictures = colours.grey(image, window), colours.error(image, truth, window)
        return list(map(wandb.Image, pictures))

    scores = [{k: v for k, v in row.items() if k != "folder"} for row in records(results)]
    # Apart from the run's own, if the folder is a single run.
    report_folder = folder / "wandb" / "report"
    with wandb_run(
        logger, report_folder, name="report", group=sweep_name(folder), job_type="report"
    ) as run:
        pairs = zip(scores, results, strict=True)
        rows: Any = [[*record.values(), *images(result.first)] for record, result in pairs]
        columns: Any = [*scores[0], "reconstruction", "error"]
        run.log({"comparison": wandb.Table(columns=columns, data=rows)})
