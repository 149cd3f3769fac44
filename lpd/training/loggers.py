"""Learning curves: always to `metrics.csv`, and to wandb when asked."""

import csv
import io
import logging
import netrc
import os
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pytorch_lightning.loggers import Logger, WandbLogger
from pytorch_lightning.utilities import rank_zero_only

from lpd.atomic import write_text
from lpd.errors import LpdError, first_line
from lpd.io.run_folder import CURVE_COLUMNS, CURVES_FILE, read_curves

log = logging.getLogger(__name__)


class CurveLogger(Logger):
    """Appends to one file across resumes; Lightning's CSVLogger would start it anew."""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.folder = folder

    @property
    def name(self) -> str:
        return "csv"

    @property
    def version(self) -> None:
        return None

    def rewind(self, step: int) -> None:
        """Drops what was logged after the checkpoint, since those steps are taken again."""
        text = io.StringIO()
        writer = csv.DictWriter(text, CURVE_COLUMNS)
        writer.writeheader()
        writer.writerows(row for row in read_curves(self.folder) if row["step"] <= step)
        write_text(self.folder / CURVES_FILE, text.getvalue())

    @rank_zero_only
    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        path = self.folder / CURVES_FILE
        try:
            with path.open("a", newline="") as file:
                writer = csv.DictWriter(file, CURVE_COLUMNS, extrasaction="ignore")
                writer.writerow({**metrics, "step": step})
        except OSError as error:
            raise LpdError(
                f"Cannot write {path}: {error.strerror}. The last checkpoint is untouched; "
                "free some space and resume."
            ) from error

    def log_hyperparams(self, *_: Any, **__: Any) -> None:
        """They are in the folder's config.yaml."""


def start_wandb(
    options: dict[str, Any], folder: Path, name: str, config: dict[str, Any]
) -> WandbLogger:
    """Opens the folder's own wandb run, the same one after a resume."""
    import wandb

    options = {key: value for key, value in options.items() if key != "name"}
    offline = options.pop("offline", None)
    if offline is None:
        offline = not _logged_in() or os.environ.get("WANDB_MODE") in ("offline", "dryrun")
        if offline:
            log.info("wandb is offline. To upload later: wandb login, then wandb sync.")
    id_file = folder / "wandb_id.txt"
    if not id_file.exists():
        write_text(id_file, uuid.uuid4().hex[:12])
    own = {"id": id_file.read_text().strip(), "dir": folder, "name": name, "config": config}
    mode = {"mode": "offline"} if offline else {"resume": "allow"}
    if os.environ.get("WANDB_MODE") == "disabled":
        mode = {"mode": "disabled"}
    try:
        run = wandb.init(**own | mode | options)
    except (wandb.Error, TypeError) as error:
        raise LpdError(
            f"wandb did not start ({first_line(error)}). Check logger.*, or set logger.offline=true."
        ) from error
    run.define_metric("*", step_metric="trainer/global_step")
    return WandbLogger(experiment=run)


def _logged_in() -> bool:
    if os.environ.get("WANDB_API_KEY"):
        return True
    try:
        logins = netrc.netrc(os.environ.get("NETRC")).hosts
    except (OSError, netrc.NetrcParseError):
        return False
    server = os.environ.get("WANDB_BASE_URL", "https://api.wandb.ai")
    return any(host in server for host in logins)
