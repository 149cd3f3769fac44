"""What a store's job is, and what a command takes over from the job that it goes on with.

A later release may have other defaults. The slabs that are there decide, unless a flag says else.
"""

import logging
import re
from dataclasses import replace
from typing import Any

from lpd import __version__
from lpd.ct.inference.choice import digest
from lpd.ct.inference.request import Request
from lpd.ct.scans.scan import Scan
from lpd.io.names import ALIASES, find_model, shipped_names

JobDescription = dict[str, Any]
_CORRECTED_NOTHING_UNASKED = "0.2.0", "0.3.0"
log = logging.getLogger(__name__)


def apply_stored_settings(request: Request, begun: JobDescription) -> Request:
    """Fills in the model that an alias meant then, and the settings that a method chose."""
    settings = begun.get("settings", {})
    taken: dict[str, Any] = {}
    if begun.get("method", _method_of(settings)) == request.model:
        unsaid = [key for key in settings if key not in request.settings]
        taken = {key: settings[key] for key in unsaid if settings[key] is not None}
        request = replace(request, settings=taken | request.settings)
    elif request.model in ALIASES:
        alias = request.model
        for name in shipped_names():
            is_earlier = name.startswith(f"{alias}-") and name != ALIASES[alias]
            if is_earlier and digest(find_model(name)) == settings.get("sha256"):
                taken = {"model": name}
                request = replace(request, model=name)
    if begun.get("version") in _CORRECTED_NOTHING_UNASKED:
        unasked = [
            key for key in ("flux", "metal", "hardening") if getattr(request.scan, key) is None
        ]
        request = replace(request, scan=replace(request.scan, **dict.fromkeys(unasked, "off")))  # type: ignore[arg-type]
    if taken:
        flags = " ".join(f"--{key} {value}" for key, value in taken.items())
        log.info("The store was begun with %s, and keeps that. --overwrite starts again.", flags)
    if begun.get("version", __version__) != __version__:
        log.info("The store was begun by lpd %s, and this is %s.", begun["version"], __version__)
    return request


def _method_of(settings: dict[str, Any]) -> str | None:
    """A job names no method if it is TV, FBP or a network, as in releases with no others."""
    return "tv" if settings.keys() == {"weight", "iterations"} else None


def axis_of(begun: JobDescription) -> tuple[float, float] | None:
    """The column and the tilt that release 0.2.0 used. It found them in another way."""
    return (begun["axis"], begun["axis_tilt"]) if begun.get("version") == "0.2.0" else None


def thickness_of(begun: JobDescription) -> int:
    """The thickness of a store's slabs, or 0. Release 0.2.0 gave only the first's length."""
    first = re.search(r"range\(0, (\d+)\)\]$", str(begun.get("slices")))
    is_stack = begun.get("geometry", {}).get("beam") not in ("cone", "vectors")
    return int(begun.get("thickness") or (first[1] if first and is_stack else 0))


def job_of(
    request: Request,
    record: dict[str, Any],
    scan: Scan,
    slices: range,
    thickness: int,
    begun: JobDescription,
) -> JobDescription:
    """Keys that release 0.2.0 lacked are left out while they are as it would have had them."""
    job = {"version": begun.get("version", __version__), "settings": record["settings"]}
    is_unnamed = request.model in ("fbp", "tv") or "sha256" in record["settings"]
    newer = {
        "method": not is_unnamed and request.model,
        "neighbours": record["neighbours"] and not scan.geometry.rays_cross_slices,
        "water": request.water,
        "keep_detail": request.keep_detail,
        "operator": request.operator != "auto" and request.operator,
        "imports": sorted(record["imports"].values()),
    }
    part = repr([scan.numbers, slices, request.scan.mu or 1.0])
    if str(begun.get("slices")).startswith(f"{part[:-1]}, range(0, "):
        job["slices"] = begun["slices"]
    else:
        job |= {"slices": part, "thickness": thickness}
    return job | {key: value for key, value in newer.items() if value} | scan.record(for_job=True)
