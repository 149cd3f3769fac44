"""Whether a run is scored on what its user would expect."""

import logging
from typing import Any

from lpd.common.quoting import shell_override, shell_word

_KINDS = {
    "ellipses": "phantoms",
    "ellipsoids": "phantoms in 3D",
    "volumes": "volumes of your own",
    "mayo": "patients",
    "lodopab": "LoDoPaB-CT",
    "images": "images of your own",
    "pairs": "measured pairs",
    "scan": "a measured scan",
    "mri": "MRI",
    "pet": "PET",
}
log = logging.getLogger(__name__)


def warn_of_other_data(settings: dict[str, Any], test_set: str) -> None:
    """Weights that are only tested, on another kind of data than they were trained on."""
    trained = (settings.get("weights_record") or {}).get("data") or {}
    if not trained or _kind(trained) in ("varied", _kind(settings["data"])):
        return
    kind = _kind(trained)
    if "_target_" in trained:
        flags = [shell_override("+data._target_", kind)]
    else:
        flags = [shell_override("data", kind)]
        if kind not in ("ellipses", "ellipsoids", "mri", "pet"):
            flags.append("data.path=PATH")
        if trained.get("downscale", 1) != 1:
            flags.append(shell_word(f"data.downscale={trained['downscale']}"))
    log.warning(
        "These weights were trained on %s, but are tested on %s. For their own kind, pass %s",
        *(_KINDS.get(kind, kind), test_set, " ".join(flags)),
    )


def _kind(data: dict[str, Any]) -> str:
    return str(data.get("_target_") or data.get("name"))
