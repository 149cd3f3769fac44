"""`--check`: how well FBP, TV and a network predict views of this scan that they never saw."""

from pathlib import Path

import torch
from torch import Tensor
from torch.types import Device

from lpd.common.text_table import text_table
from lpd.io import model_file
from lpd.io.preview import save_panels
from lpd.methods.left_out import Predictor, split_views
from lpd.methods.tv_weight import tv
from lpd.physics.extent import covering, cropped
from lpd.physics.fbp.reconstruction import fbp
from lpd.physics.forward_models import as_measured
from lpd.scans.scan import Scan

_FILTERS = [("ramp", 1.0), *(("hann", cutoff) for cutoff in (1.0, 0.7, 0.5, 0.35, 0.25))]
_TV_ITERATIONS = 500


@torch.no_grad()
def check(scan: Scan, model: str, weight: float, picture: Path, device: Device) -> dict[str, float]:
    """Prints a verdict, draws the three images and returns their dB. `weight` is TV's."""
    whole, is_cone = scan.geometry, scan.geometry.rays_cross_slices
    data = (scan[:] if is_cone else scan[scan.busiest]).to(device)
    # A view can be predicted only from an image of the whole object.
    wide = covering(data.cpu().numpy(), whole)
    kept, left_out = split_views(whole)
    geometry, given = wide.views(kept), data[..., kept, :]
    predictor = Predictor(wide.views(left_out))

    def score(image: Tensor) -> float:
        return float(predictor.decibels(image[None, None], data[..., left_out, :]))

    inside = torch.from_numpy(wide.field_of_view() | scan.is_cut_off).to(device)
    filtered = (fbp(given, geometry, *s, truncated=scan.is_cut_off) * inside for s in _FILTERS)
    network = model_file.load(model, geometry=geometry).to(device)
    images = {
        "FBP": max(filtered, key=score),
        "TV": tv(given, geometry, weight * (len(kept) / len(whole.angles)) ** 0.5, _TV_ITERATIONS),
        (name := Path(model).name or model): network(as_measured(network.forward_model, given)),
    }
    scores = {label: round(score(image), 2) for label, image in images.items()}
    shown = [cropped(image, whole.image_shape).cpu() for image in images.values()]
    titles = [f"{label}: {value:.2f} dB" for label, value in scores.items()]
    cuts = [image[len(image) // 2] if is_cone else image for image in shown]
    save_panels(picture, dict(zip(titles, cuts, strict=True)))

    rival = max(["FBP", "TV"], key=scores.__getitem__)
    lead = scores[name] - scores[rival]
    where = "" if is_cone or len(scan) == 1 else f" of slice {scan.numbers[scan.busiest]}"
    lines = [
        f"How well {len(kept)} views{where} predict the {len(left_out)} left out:",
        text_table(["Method", "dB"], [(label, f"{value:.2f}") for label, value in scores.items()]),
        f"{name} is {lead:.2f} dB ahead of {rival}."
        if lead >= 0
        else f"The network loses on this scan: {name} is {-lead:.2f} dB behind {rival}. "
        f"Look at both, and consider --model {rival.lower()}.",
        f"Noise in the views narrows these differences. The three side by side: {picture}",
    ]
    print("\n".join(lines))
    return scores
