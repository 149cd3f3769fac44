"""`--check`: how well FBP, TV and a model predict views of this scan that they never saw."""

import functools
import warnings
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from lpd.common.array_type import Array
from lpd.common.errors import Diverged, Doubtful
from lpd.common.text_table import text_table
from lpd.ct.extent import covering, cropped
from lpd.ct.fbp.reconstruction import fbp
from lpd.ct.forward_models import as_measured
from lpd.ct.geometry import Geometry
from lpd.ct.inference.choice import Choice
from lpd.ct.inference.detail import unexplained
from lpd.ct.methods.left_out import Predictor, split_views
from lpd.ct.methods.tv_weight import Trials, first_guess
from lpd.ct.ray_transform import RayTransform
from lpd.io.volumes.preview import save_panels
from lpd.io.volumes.side_files import side_files
from lpd.methods.tuning import climb

RIVALS = "fbp", "tv"
_FILTERS = [("ramp", 1.0), *(("hann", cutoff) for cutoff in (1.0, 0.7, 0.5, 0.35, 0.25))]
_MIN_DB, _MIN_LEAD = 0.5, 0.015  # An empty image scores 0 dB.
_SIGMAS = 2


@torch.no_grad()
def check(
    data: Tensor,
    whole: Geometry,
    truncated: bool,
    tested: Choice,
    tv_weight: float | None,
    backend: str,
    output: Path,
    where: str,
) -> dict[str, float]:
    """Prints a verdict on part of a scan, which `where` names, draws it and returns the dB.

    TV gets its best weight for these views, unless it is given one.
    """
    trial = _Trial(data, whole, truncated, backend)
    name = Path(tested.name).name or tested.name
    images = {"FBP": trial.best_fbp(), "TV": trial.tv(tv_weight), name: trial.result_of(tested)}
    scores = {method: round(trial.score(image), 2) for method, image in images.items()}
    labels = {"FBP": "FBP", "TV": "3D TV" if whole.is_volume else "TV", name: name}
    kind = "network" if tested.model else "method"

    panels = {f"{labels[key]}: {scores[key]:.2f} dB": trial.cut(images[key]) for key in images}
    grey = float(np.percentile(trial.cut(images[name]), [0.5, 99.5]).mean())
    panels["Taken away (grey is zero)"] = trial.cut(trial.taken_away(images[name])) + grey
    picture = side_files(output).check
    save_panels(picture, output, panels)

    def ties_with(other: str) -> bool:
        is_level = abs(scores[name] - scores[other]) < _MIN_LEAD
        return is_level or trial.is_a_tie(images[name], images[other])

    rival = "FBP" if scores["FBP"] >= scores["TV"] else "TV"
    lead = scores[name] - scores[rival]
    if max(scores.values()) < _MIN_DB:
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
        f"How well {len(trial.kept)} views{where} predict the {len(trial.left_out)} left out:",
        text_table(["Method", "dB"], [(labels[key], f"{dB:.2f}") for key, dB in scores.items()]),
        verdict,
        f"Noise in the views narrows these differences. The three side by side: {picture}",
        f"Its last panel is what the {kind} took away.",
        "If that shows structure, raise --keep-detail, which is 0 by default.",
    ]
    print("\n".join(lines))
    return scores


class _Trial:
    """A scan whose views are split: methods get the `kept` ones, and are scored on the others."""

    def __init__(self, data: Tensor, whole: Geometry, truncated: bool, backend: str) -> None:
        self.whole, self.truncated, self.backend = whole, truncated, backend
        # A view can be predicted only from an image of the whole object.
        wide = covering(data.cpu().numpy(), whole)
        self.kept, self.left_out = split_views(whole)
        self.geometry = wide.views(self.kept)
        self.given, self.hidden = data[..., self.kept, :], data[..., self.left_out, :]
        self.predictor = Predictor(wide.views(self.left_out), backend)
        self.inside = torch.from_numpy(wide.field_of_view() | truncated).to(data.device)

    def score(self, image: Tensor) -> float:
        return float(self.predictor.decibels(image[None, None], self.hidden))

    def best_fbp(self) -> Tensor:
        images = (
            fbp(self.given, self.geometry, window, cutoff, truncated=self.truncated) * self.inside
            for window, cutoff in _FILTERS
        )
        return max(images, key=self.score)

    def tv(self, weight: float | None) -> Tensor:
        """`weight` is for all the views. Without one, TV gets its best."""
        trials = Trials(self.given, self.geometry)
        if weight is not None:
            return trials.closely_at(weight * (len(self.kept) / len(self.whole.angles)) ** 0.5)
        image_at = functools.cache(trials.at)
        guess = first_guess(self.given.cpu().numpy(), self.geometry)
        tried = climb(lambda weight: self.score(image_at(weight)), [guess])
        return image_at(max(tried, key=tried.__getitem__))

    def result_of(self, tested: Choice) -> Tensor:
        network = tested.build(geometry=self.geometry, backend=self.backend).to(self.given.device)
        with warnings.catch_warnings():  # The score tells that, and the job itself will.
            warnings.simplefilter("ignore", Diverged)
            warnings.simplefilter("ignore", Doubtful)
            image: Tensor = network(as_measured(network.forward_model, self.given))
        return image

    def taken_away(self, image: Tensor) -> Tensor:
        ray = RayTransform(self.geometry, self.backend)
        return unexplained(image, self.given, ray, self.truncated) * self.inside

    def cut(self, image: Tensor) -> Array:
        """The part to show: the image on the scan's own grid, or a volume's middle slice."""
        values = cropped(image, self.whole.image_shape).cpu().numpy()
        shown: Array = values[len(values) // 2] if self.whole.is_volume else values
        return shown

    def is_a_tie(self, one: Tensor, other: Tensor) -> bool:
        """Whether the views' noise alone could have made the difference of two images' scores."""
        first, second = (self.predictor(image[None, None]).double() for image in (one, other))
        wanted = self.predictor.weighted(self.hidden)
        difference = (first - wanted).square().sum() - (second - wanted).square().sum()
        noise = self.predictor.noise_like(self.hidden).std()
        return bool(difference.abs() <= _SIGMAS * 2 * noise * (first - second).norm())
