"""The comparison as a wandb table with pictures, in the sweep's group."""

import io
from pathlib import Path
from typing import Any

from matplotlib.image import imread

from lpd.io.run_folder import sweep_name
from lpd.io.wandb_run import wandb_run
from lpd.reporting import pictures, tables
from lpd.reporting.results import Result


def log_comparison(results: list[Result], folder: Path, logger: dict[str, Any]) -> None:
    import wandb

    def images(example: dict[str, Any]) -> list[Any]:
        if not example:
            return [None, None]
        image, truth, window = (example[key] for key in ("image", "truth", "window"))
        pngs = pictures.windowed(image, window), pictures.error_map(image, truth, window)
        return [
            wandb.Image((255 * imread(io.BytesIO(png))).round().astype("uint8")) for png in pngs
        ]

    own = folder / "wandb" / "report"  # apart from the run's, if the folder is a single run
    with wandb_run(logger, own, name="report", group=sweep_name(folder), job_type="report") as run:
        rows: Any = [[*tables.record(r).values(), *images(r.first.example)] for r in results]
        columns: Any = [*tables.record(results[0]), "reconstruction", "error"]
        run.log({"comparison": wandb.Table(columns=columns, data=rows)})
