"""Builds the DataModule that `data.*` describes."""

import inspect
import logging
from typing import Any

from pytorch_lightning import LightningDataModule

import lpd
from lpd.common.errors import LpdError, one_of
from lpd.common.spelling import as_data_key
from lpd.core.forward_model import ForwardModel
from lpd.ct.forward_models import require_line_integrals
from lpd.ct.scans.options import KEYWORDS
from lpd.ct.scores import CtScores
from lpd.data.stream import BatchStream
from lpd.io.runs.run_folder import override_key
from lpd.mri.fastmri import fastmri_files
from lpd.training.config.settings import Settings, section
from lpd.training.config.targets import import_target, instantiate

# Public names, which are imported on first use: a run needs only its own data's libraries.
_KINDS = {
    "ellipses": "EllipsesData",
    "ellipsoids": "EllipsoidsData",
    "volumes": "VolumesData",
    "mayo": "MayoData",
    "varied": "VariedData",
    "images": "ImagesData",
    "pairs": "PairsData",
    "lodopab": "LodopabData",
    "scan": "ScanData",
    "mri": "MRIData",
    "pet": "PETData",
}
_FOR_THE_MODEL = ("downscale", "start")
log = logging.getLogger(__name__)


def scan_of(values: dict[str, Any]) -> "lpd.Scan | None":
    """With data=scan the geometry comes from the data, so they are read before the model."""
    if values.get("name") != "scan" or "_target_" in values:
        return None
    if values["path"] is None:
        raise LpdError("data=scan needs data.path=SCAN: a file, folder or glob of projections.")
    from lpd.ct.scans.reading import read_spelling

    flags = {key: values.get(key) for key in KEYWORDS.options}
    return read_spelling(KEYWORDS._replace(written=as_data_key), values["path"], flags)


def build_data(
    values: dict[str, Any],
    op: ForwardModel,
    scan: "lpd.Scan | None",
    shared: dict[str, Any],
    overrides: list[str],
) -> LightningDataModule:
    if "_target_" in values:
        return _users_own(
            values,
            {"forward_model": op, "geometry": op.geometry, "seed": shared["seed"]},
            overrides,
        )
    values = {key: value for key, value in values.items() if key not in _FOR_THE_MODEL}
    name = one_of("name", values.pop("name"), _KINDS)
    if name in ("mri", "pet"):  # These have shaped the operator.
        values = {key: value for key, value in values.items() if key not in ("size", "coils")}
    if scan is not None:
        require_line_integrals(op, "scan")
        values = {k: v for k, v in values.items() if k not in [*KEYWORDS.options, "path"]} | {
            "scan": scan
        }
    kind = getattr(lpd, _KINDS[name])
    if name == "mri" and values["path"] is not None and fastmri_files(values["path"]):
        log.info("fastMRI's files have their own size, coils and noise.")
        kind = lpd.FastMRIData
        del values["noise_level"]
    data: BatchStream = kind(**values, **shared, forward_model=op)
    data.is_endless = True
    return data


def _users_own(
    values: dict[str, Any], offered: dict[str, Any], overrides: list[str]
) -> LightningDataModule:
    """Builds the user's DataModule with the keys that it names, and none of the group's rest."""
    parameters = inspect.signature(import_target("data", values)).parameters
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    typed = {override_key(text).removeprefix("data.") for text in overrides}
    inherits = "name" in values and values["name"] in _KINDS
    class_arguments = {
        key: value
        for key, value in values.items()
        if key in parameters or key == "_target_" or (takes_any and (key in typed or not inherits))
    }
    for key in sorted(
        (typed if inherits else values.keys())
        & values.keys() - class_arguments.keys() - {*_FOR_THE_MODEL, "name"}
    ):
        log.warning("Nothing reads data.%s: %s has no such argument.", key, values["_target_"])
    extra = {
        key: value
        for key, value in offered.items()
        if key in parameters and key not in class_arguments
    }
    data: LightningDataModule = instantiate("data", class_arguments, LightningDataModule, **extra)
    return data


def build_ct_scores(settings: Settings, data: Any) -> CtScores | None:
    if settings.get("ct_scores") is None:
        return None
    if not isinstance(settings["ct_scores"], dict):
        raise LpdError("ct_scores is a group. Choose it with ct_scores=default.")
    with section(settings, "ct_scores") as values:
        scores = CtScores(**values)
    scores.require_fit(data)
    return scores
