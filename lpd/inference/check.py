"""`--check`: how well FBP, TV and a model predict views of this scan that they never saw."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lpd.common.errors import Diverged, Doubtful
from lpd.common.text_table import text_table
from lpd.inference import tv_rival
from lpd.inference.choice import Choice
from lpd.inference.detail import unexplained
from lpd.io.volumes.preview import save_panels
from lpd.methods.left_out import Predictor, split_views
from lpd.physics.extent import covering, cropped
from lpd.physics.fbp.reconstruction import fbp
from lpd.physics.forward_models import as_measured
from lpd.physics.geometry import Geometry
from lpd.physics.noise import local_noise
from lpd.physics.ray_transform import RayTransform

RIVALS = "fbp", "tv"
_FILTERS = [("ramp", 1.0), *(("hann", cutoff) for cutoff in (1.0, 0.7, 0.5, 0.35, 0.25))]
_LEAST_DB, _LEAST_LEAD = 0.5, 0.015  # An empty image scores 0 dB.
_SIGMAS = 2


@torch.no_grad()
def check(
    data: Tensor,
    whole: Geometry,
    truncated: bool,
    tested: Choice,
    tv_weight: float | None,
    backend: str,
    picture: Path,
    where: str,
) -> dict[str, float]:
    """Prints a verdict on part of a scan, which `where` names, draws it and returns the dB.

    TV gets its best weight for these views, unless it is given one.
    """
    # A view can be predicted only from an image of the whole object.
    wide = covering(data.cpu().numpy(), whole)
    kept, left_out = split_views(whole)
    geometry = wide.views(kept)
    given = data[..., kept, :]
    predictor = Predictor(wide.views(left_out), backend)

    def score(image: Tensor) -> float:
        return float(predictor.decibels(image[None, None], data[..., left_out, :]))

    inside = torch.from_numpy(wide.field_of_view() | truncated).to(data.device)
    filtered = (fbp(given, geometry, *s, truncated=truncated) * inside for s in _FILTERS)
    network = tested.build(geometry=geometry, backend=backend).to(data.device)
    if tv_weight is None:
        by_tv = tv_rival.at_its_best(given, geometry, score)
    else:
        by_tv = tv_rival.at_weight(
            given, geometry, tv_weight * (len(kept) / len(whole.angles)) ** 0.5
        )
    name = Path(tested.name).name or tested.name
    with warnings.catch_warnings():  # The score tells that, and the job itself will.
        warnings.simplefilter("ignore", Diverged)
        warnings.simplefilter("ignore", Doubtful)
        result = network(as_measured(network.forward_model, given))
    images = {
        "FBP": max(filtered, key=score),
        "TV": by_tv,
        name: result,
    }
    scores = {label: round(score(image), 2) for label, image in images.items()}
    labels = {label: label for label in scores} | ({"TV": "3D TV"} if whole.is_volume else {})

    def cut(image: Tensor) -> Any:
        image = cropped(image, whole.image_shape).cpu().numpy()
        return image[len(image) // 2] if whole.is_volume else image

    panels = {f"{labels[key]}: {scores[key]:.2f} dB": cut(image) for key, image in images.items()}
    removed = unexplained(images[name], given, RayTransform(geometry, backend), truncated) * inside
    grey = float(np.percentile(cut(images[name]), [0.5, 99.5]).mean())
    save_panels(picture, panels | {"Taken away (grey is zero)": cut(removed) + grey})

    rival = max(["FBP", "TV"], key=scores.__getitem__)
    lead = scores[name] - scores[rival]
    kind = "network" if tested.model else "method"

    def ties_with(other: str) -> bool:
        predictions = [predictor(images[each][None, None]) for each in (name, other)]
        is_level = abs(scores[name] - scores[other]) < _LEAST_LEAD
        return is_level or _is_a_tie(predictor, predictions, data[..., left_out, :])

    if max(scores.values()) < _LEAST_DB:
        verdict = "The views are nearly all noise, so this cannot rank the methods."
    elif ties_with(rival):
        verdict = f"{name} and {labels[rival]} tie: these views cannot tell them apart."
        if rival == "TV" and scores[name] > scores["FBP"] and not ties_with("FBP"):
            verdict += f" {name} is {scores[name] - scores['FBP']:.2f} dB ahead of FBP."
    elif lead > 0:
        verdict = f"{name} is {lead:.2f} dB ahead of {labels[rival]}."
    else:
        flags = f"--model {rival.lower()}"
        if rival == "TV" and whole.is_stack:
            flags += " --neighbours"
        verdict = (
            f"The {kind} loses on this scan: {name} is {-lead:.2f} dB behind {labels[rival]}. "
            f"Look at both, and consider {flags}."
        )
    lines = [
        f"How well {len(kept)} views{where} predict the {len(left_out)} left out:",
        text_table(["Method", "dB"], [(labels[key], f"{dB:.2f}") for key, dB in scores.items()]),
        verdict,
        f"Noise in the views narrows these differences. The three side by side: {picture}",
        f"Its last panel is what the {kind} took away. If that shows structure, try --keep-detail.",
    ]
    print("\n".join(lines))
    return scores


def _is_a_tie(predictor: Predictor, predictions: list[Tensor], views: Tensor) -> bool:
    """Whether the views' noise alone could have made the difference of two squared errors."""
    first, second = (each.double() for each in predictions)
    wanted = predictor.weighted(views)
    difference = (first - wanted).square().sum() - (second - wanted).square().sum()
    white = torch.randn(views.shape, generator=torch.Generator().manual_seed(0)).to(views)
    noise = predictor.weighted(white * local_noise(views).square().mean().sqrt()).std()
    return bool(difference.abs() <= _SIGMAS * 2 * noise * (first - second).norm())
