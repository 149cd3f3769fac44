"""A run's data, geometry, noise and budget, in words."""

from typing import Any

import numpy as np

from lpd.common.quoting import command_line
from lpd.ct.geometry_files.geometry_file import geometry_from_config
from lpd.io.names import ALIASES, shipped_names
from lpd.io.runs.privacy import shareable_overrides

HEADER = ["Data", "Geometry", "Noise", "Command"]
_SHORT_STEPS = 1000


def describe(config: dict[str, Any], metrics: dict[str, Any], overrides: list[str]) -> list[str]:
    data = config["data"]
    command = command_line(["python", "-m", "lpd.run", *shareable_overrides(overrides)])
    if str(metrics.get("test_set")).startswith("fastMRI"):
        return [_data(data), "mri: as in fastMRI's files", "as in the data", command]
    operator = metrics.get("spaces") or _geometry(config)
    if metrics["forward_model"] not in ("linear", "beer_lambert"):
        operator = f"{metrics['forward_model']}: {operator}"
    return [_data(data), operator, _noise(data), command]


def caveat(config: dict[str, Any], metrics: dict[str, Any]) -> str:
    """What keeps a row from being read as the method's score after this run's training."""
    weights = ALIASES.get(config["weights"], config["weights"])
    if not config["train"] and weights in shipped_names():
        return "shipped weights"
    steps = sum(stage["steps"] for stage in _stages(metrics))
    if steps == 0:
        return "untrained" if metrics["parameters"] > 1 and not weights else ""
    if steps < _SHORT_STEPS or (weights is None and steps < config["recipe"]["steps"] / 10):
        return f"short run: {steps:,} steps"
    return ""


def budget(metrics: dict[str, Any] | None) -> str:
    """Steps x batch, including the runs whose weights it started from."""
    stages = _stages(metrics)
    if not stages:
        return ""
    sizes = " + ".join(f"{stage['steps']:,} x {stage['batch_size']}" for stage in reversed(stages))
    return f"{sizes}, {sum(stage['train_minutes'] for stage in stages):.1f} min"


def p_value(value: float) -> str:
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def _stages(record: dict[str, Any] | None) -> list[dict[str, Any]]:
    """The records of a run's training and of those that it went on from, the latest first."""
    stages = []
    while record and record.get("steps"):
        stages.append(record)
        record = record.get("started_from")
    return stages


def _data(data: dict[str, Any]) -> str:
    name = data.get("_target_") or data["name"]
    words = [name]
    if name == "ellipses":
        words = [
            data["phantom"],
            "tested on Shepp-Logan" if data["test_set"] == "shepp_logan" else "held out",
        ]
    if name == "mri":
        words.append(f"{data['mask']} mask of 1 column in {data['acceleration']:g}")
    if name == "scan":
        words.append("scored on predicted views, not images")
    if data.get("refine", 1) != 1:
        words.append(f"simulated on a {data['refine']}x finer grid")
    return ", ".join(words)


def _geometry(config: dict[str, Any]) -> str:
    if config["data"].get("name") == "varied":
        return "one per sample"
    g = geometry_from_config(config["geometry"]).downscaled(config["data"].get("downscale", 1))
    views = len(g.angles)
    arc = np.degrees(np.ptp(g.angles)) * views / max(views - 1, 1)
    size = "x".join(map(str, g.image_shape))
    beam = "helical" if g.travels else g.beam
    cells = "x".join(map(str, [*g.sinogram_shape[:-2], g.detector_count]))
    return f"{beam}, {size}, {views} views over {arc:.0f}°, {cells} cells"


def _noise(data: dict[str, Any]) -> str:
    name = None if "_target_" in data else data["name"]
    if name == "mayo" or (name in ("images", "volumes") and data["noise"] == "poisson"):
        return f"Poisson, {data['photons']:g} photons"
    if name == "pet":
        return f"Poisson, {data['counts']:g} counts and {data['background']:.0%} more as background"
    if name in ("ellipses", "ellipsoids", "images", "volumes", "mri"):
        return f"Gaussian, {100 * data['noise_level']:g}%"
    return "one level per sample" if name == "varied" else "as in the data"
