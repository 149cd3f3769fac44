"""Whether a trained model and a scan belong together."""

import itertools
import math
from contextlib import suppress
from pathlib import Path

import numpy as np

from lpd.common.errors import LpdError
from lpd.common.quoting import shell_override
from lpd.core.reconstructor import Reconstructor
from lpd.ct.forward_models import BeerLambert
from lpd.ct.geometry import Geometry, VolumeBeam, crosses_slices
from lpd.ct.geometry_files.geometry_file import read_geometry, write_geometry
from lpd.ct.scans.scan import Scan
from lpd.ct.scans.units import ModelDefaults
from lpd.io.names import beside

# How far outside the training data's range a sinogram's RMS may lie.
RANGE_MARGIN = 5


def defaults_of(model: Reconstructor | None) -> ModelDefaults:
    """What a model trained for one geometry assumes of a scan that does not say."""
    if model is None or not model.method.expects_own_geometry:
        return ModelDefaults()
    op = model.forward_model
    trained = model.record.get("data", {}) | op.settings()
    is_pre_log = isinstance(op, BeerLambert)
    return ModelDefaults(
        model.geometry, is_pre_log, trained.get("photons"), trained.get("mu") or 1.0
    )


def require_geometry(
    model: Reconstructor, name: str, g: Geometry, forced: bool, saved: Path | None, output: Path
) -> list[str]:
    """Returns notes on a `forced` fit. To refuse, it saves `g` beside `output`, unless `saved`."""
    if g.rays_cross_slices and not model.geometry.rays_cross_slices:
        raise LpdError(f"{name} takes no cone beam. Use --model general, tv or fbp.")
    if model.geometry.rays_cross_slices and not g.rays_cross_slices:
        raise LpdError(f"{name} takes rays that cross slices. Use --model general, tv or fbp.")
    found = "; ".join(differences(g, model.geometry))
    if not found:
        return []
    if forced:
        return [f"{name} was trained for another geometry; this one has {found}. --check tests it."]
    raise LpdError(
        f"{name} does not fit this scan's geometry, which has {found}. Use --model general, which "
        "fits any; pass --any-geometry to try these weights all the same; or train a model for it "
        "with:\npython -m lpd.run method=primal_dual_fbp recipe=quick "
        f"{shell_override('geometry.file', saved or _save_beside(output, g))}"
        + (" data=ellipsoids" if g.rays_cross_slices else "")
    )


def require_range(model: Reconstructor, scan: Scan) -> None:
    """Refuses line integrals of another size than the model saw in training."""
    least, most = model.record.get("data_range", (0, np.inf))
    size = float(scan[scan.busiest].double().square().mean().sqrt())
    if not least / RANGE_MARGIN <= size <= most * RANGE_MARGIN:
        mu = scan.mu * size / np.sqrt(least * most)
        raise LpdError(
            f"The line integrals (RMS {size:.3g}) are far outside the model's training range "
            f"({least:.3g} to {most:.3g}).\nIf their unit differs, give the attenuation of image "
            f"value 1, about --mu {mu:.2g}; or pass --any-range."
        )


def _save_beside(output: Path, geometry: Geometry) -> Path:
    """Under the first name that is free, or that already holds this geometry."""
    for number in itertools.count(1):
        path = beside(output, f".geometry{number if number > 1 else ''}.yaml")
        if not path.exists():
            write_geometry(geometry, path)
            break
        with suppress(LpdError):
            if not differences(read_geometry(path), geometry):
                break
    return path


def _differences_in_3d(scan: VolumeBeam, model: VolumeBeam) -> list[str]:
    for name, what in [("sinogram_shape", "data"), ("image_shape", "a volume")]:
        if getattr(scan, name) != getattr(model, name):
            return [f"{what} of {getattr(scan, name)}, not {getattr(model, name)}"]
    if not math.isclose(scan.pixel_size, model.pixel_size, rel_tol=2e-4):
        return [f"pixel_size {scan.pixel_size:.5g}, not {model.pixel_size:.5g}"]
    # Where each sees the volume's corners, in detector pixels.
    half = np.array(scan.image_shape[::-1]) * scan.pixel_size / 2
    corners = np.array(list(itertools.product(*zip(-half, half, strict=True))))
    places = [g.orbit.projected(np.add(g.centre, corners)[None])[:2] for g in (scan, model)]
    apart = np.abs(np.subtract(places[0], places[1])).max()
    return [f"rays that lie up to {apart:.2g} pixels from the model's"] if apart > 0.25 else []


def differences(scan: Geometry, model: Geometry) -> list[str]:
    """What keeps a model from fitting a scan, allowing for rounding in files and flags."""
    if scan.is_curved != model.is_curved:
        return ["a curved detector" if scan.is_curved else "a flat detector"]
    if crosses_slices(scan) and crosses_slices(model):
        return _differences_in_3d(scan, model)
    if scan.beam != model.beam:
        return [f"a {scan.beam} beam, not {model.beam}"]
    found = []
    if len(scan.angles) != len(model.angles):
        found.append(f"{len(scan.angles)} views, not {len(model.angles)}")
    elif np.abs(np.exp(1j * scan.angles) - np.exp(1j * model.angles)).max() > 1e-3:
        found.append("other angles")
    ours, theirs = ({"centre": [0, 0]} | each.to_dict() for each in (scan, model))
    for key in [key for key in ours if key not in ("beam", "angles", "detector")]:
        slack = scan.detector_spacing / 4 if key == "detector_offset" else 0
        if not np.allclose(ours[key], theirs[key], rtol=2e-4, atol=slack):
            found.append(
                f"{key} {np.round(ours[key], 5).tolist()}, not {np.round(theirs[key], 5).tolist()}"
            )
    return found
