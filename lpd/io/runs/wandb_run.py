"""A folder's own wandb run: the same one after a resume, and offline without an account."""

import logging
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lpd.common.atomic import write_text
from lpd.common.errors import LpdError, first_line

_OURS = "name", "pictures", "model"
# wandb would send the command line, the folders, the terminal's text and the repository.
_DISCREET = {
    "console": "off",
    "x_disable_meta": True,
    "x_disable_machine_info": True,
    "x_save_requirements": False,
    "disable_git": True,
    "save_code": False,
    "host": "",
}
log = logging.getLogger(__name__)


@contextmanager
def wandb_run(logger: dict[str, Any], folder: Path, **defaults: Any) -> Iterator[Any]:
    """`logger` is the config group. The run always ends, or a sweep's next job would reuse it."""
    import wandb

    options = {k: value for k, value in logger.items() if k not in _OURS and value is not None}
    options["settings"] = _DISCREET | options.get("settings", {})
    mode = _mode(options.pop("offline", None))
    id_file = folder / "wandb_id.txt"
    if not id_file.exists():
        write_text(id_file, uuid.uuid4().hex[:12])
    identity: dict[str, Any] = {"id": id_file.read_text().strip(), "dir": folder, "mode": mode}
    if mode == "online":
        identity["resume"] = "allow"
    try:
        run = wandb.init(**defaults | identity | options)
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
        if not failed:  # wandb's own logs are full of paths, and an offline run gets passed around.
            for path in (folder / "wandb").rglob("debug*.log"):
                path.unlink(missing_ok=True)


def _mode(offline: bool | None) -> str:
    """Online, offline or disabled. wandb's own settings count first."""
    from wandb.sdk import wandb_setup
    from wandb.sdk.lib import wbauth

    settings = wandb_setup.singleton().settings
    if settings.mode == "disabled":
        return "disabled"
    if offline is None:
        credentials = settings.api_key or settings.identity_token_file
        offline = not (credentials or wbauth.read_netrc_auth(host=settings.base_url))
    if offline or settings.mode in ("offline", "dryrun"):
        log.info("wandb is offline. To upload later: wandb login, then wandb sync.")
        return "offline"
    return str(settings.mode)
