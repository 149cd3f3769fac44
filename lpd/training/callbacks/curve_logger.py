"""Learning curves, to `metrics.csv`."""

import csv
import io
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from pytorch_lightning.loggers import Logger
from pytorch_lightning.utilities import rank_zero_only

from lpd.common.atomic import write_text
from lpd.common.errors import LpdError
from lpd.io.runs.run_folder import CURVE_COLUMNS, CURVES_FILE, read_curves


class CurveLogger(Logger):
    """Appends to one file across resumes; Lightning's CSVLogger would start it anew."""

    name, version = "csv", None

    def __init__(self, folder: Path, metrics: Iterable[str] = ()) -> None:
        super().__init__()
        self.folder = folder
        self.columns = [*CURVE_COLUMNS, *(f"val_{name}" for name in metrics)]

    def rewind(self, step: int) -> None:
        """Drops what was logged after the checkpoint, since those steps are taken again."""
        rows = [row for row in read_curves(self.folder) if row["step"] <= step]
        self.columns = list(dict.fromkeys([*self.columns, *(key for row in rows for key in row)]))
        text = io.StringIO()
        writer = csv.DictWriter(text, self.columns)
        writer.writeheader()
        writer.writerows(rows)
        write_text(self.folder / CURVES_FILE, text.getvalue())

    @rank_zero_only
    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        path = self.folder / CURVES_FILE
        try:
            with path.open("a", encoding="utf-8", newline="") as file:
                writer = csv.DictWriter(file, self.columns, extrasaction="ignore")
                writer.writerow({**metrics, "step": step})
        except OSError as error:
            raise LpdError(
                f"Cannot write {path}: {error.strerror}. The last checkpoint is untouched; "
                "free some space and resume."
            ) from error

    def log_hyperparams(self, *_: Any, **__: Any) -> None:
        """They are in the folder's config.yaml."""
