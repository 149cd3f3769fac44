"""`--check`: how well FBP, TV and a model predict views of this scan that they never saw."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lpd.common.text_table import text_table
from lpd.inference.choice import Choice, classical_model
from lpd.inference.detail import unexplained
from lpd.io.preview import save_panels
from lpd.methods.left_out import Predictor, split_views
from lpd.physics.extent import covering, cropped
from lpd.physics.fbp.reconstruction import fbp
from lpd.physics.forward_models import as_measured
from lpd.physics.geometry import Geometry
from lpd.physics.ray_transform import RayTransform

RIVALS = "fbp", "tv"
_FILTERS = [("ramp", 1.0), *(("hann", cutoff) for cutoff in (1.0, 0.7, 0.5, 0.35, 0.25))]
_TV_ITERATIONS = 500


@torch.no_grad()
def check(
    data: Tensor,
    whole: Geometry,
    truncated: bool,
    tested: Choice,
    tv_weight: float,
    backend: str,
    picture: Path,
    where: str,
) -> dict[str, float]:
    """Prints a verdict on part of a scan, which `where` names, draws it and returns the dB."""
    # A view can be predicted only from an image of the whole object.
    wide = covering(data.cpu().numpy(), whole)
    kept, left_out = split_views(whole)
    geometry, given = wide.views(kept), data[..., kept, :]
    predictor = Predictor(wide.views(left_out), backend)

    def score(image: Tensor) -> float:
        return float(predictor.decibels(image[None, None], data[..., left_out, :]))

    inside = torch.from_numpy(wide.field_of_view() | truncated).to(data.device)
    filtered = (fbp(given, geometry, *s, truncated=truncated) * inside for s in _FILTERS)
    network = tested.build(geometry=geometry, backend=backend).to(data.device)
    weight = tv_weight * (len(kept) / len(whole.angles)) ** 0.5
    tv = classical_model("tv", geometry, backend, weight=weight, iterations=_TV_ITERATIONS)
    images = {
        "FBP": max(filtered, key=score),
        "TV": tv(given),
        (name := Path(tested.name).name or tested.name): network(
            as_measured(network.forward_model, given)
        ),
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
    flags = f"--model {rival.lower()}" + " --neighbours" * (rival == "TV" and whole.is_stack)
    kind = "network" if tested.model else "method"
    lines = [
        f"How well {len(kept)} views{where} predict the {len(left_out)} left out:",
        text_table(["Method", "dB"], [(labels[key], f"{dB:.2f}") for key, dB in scores.items()]),
        f"{name} is {lead:.2f} dB ahead of {labels[rival]}."
        if lead >= 0
        else f"The {kind} loses on this scan: {name} is {-lead:.2f} dB behind {labels[rival]}. "
        f"Look at both, and consider {flags}.",
        f"Noise in the views narrows these differences. The three side by side: {picture}",
        f"Its last panel is what the {kind} took away. If that shows structure, try --keep-detail.",
    ]
    print("\n".join(lines))
    return scores
