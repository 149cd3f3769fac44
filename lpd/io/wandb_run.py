"""A folder's own wandb run: the same one after a resume, and offline without an account."""

import logging
import netrc
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lpd.atomic import write_text
from lpd.errors import LpdError, first_line

log = logging.getLogger(__name__)


@contextmanager
def wandb_run(logger: dict[str, Any], folder: Path, **defaults: Any) -> Iterator[Any]:
    """`logger` is the config group. The run always ends, or a sweep's next job would reuse it."""
    import wandb

    options = {key: value for key, value in logger.items() if key != "name" and value is not None}
    mode = os.environ.get("WANDB_MODE", "online")
    if mode != "disabled" and options.pop("offline", mode != "online" or not _logged_in()):
        log.info("wandb is offline. To upload later: wandb login, then wandb sync.")
        mode = "offline"
    options.pop("offline", None)
    id_file = folder / "wandb_id.txt"
    if not id_file.exists():
        write_text(id_file, uuid.uuid4().hex[:12])
    own: dict[str, Any] = {"id": id_file.read_text().strip(), "dir": folder, "mode": mode}
    if mode == "online":
        own["resume"] = "allow"
    try:
        run = wandb.init(**defaults | own | options)
    except (wandb.Error, TypeError) as error:
        raise LpdError(
            f"wandb did not start ({first_line(error)}). Check logger.* or set logger.offline=true."
        ) from error
    run.define_metric("*", step_metric="trainer/global_step")
    failed = True
    try:
        yield run
        failed = False
    finally:
        run.finish(exit_code=int(failed))
        wandb.teardown()  # Only now is an offline run sure to be on disk.


def _logged_in() -> bool:
    if os.environ.get("WANDB_API_KEY"):
        return True
    try:
        logins = netrc.netrc(os.environ.get("NETRC")).hosts
    except (OSError, netrc.NetrcParseError):
        return False
    server = os.environ.get("WANDB_BASE_URL", "https://api.wandb.ai")
    return any(host in server for host in logins)
