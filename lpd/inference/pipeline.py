"""Checks that model and scan belong together, then reconstructs and writes each slice."""

import itertools
import logging
import math
from argparse import Namespace
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np
import torch
from tqdm.auto import tqdm

from lpd.atomic import refuse_to_overwrite
from lpd.errors import LpdError
from lpd.inference.scan import Scan, noise_level
from lpd.inference.scan_geometry import differences
from lpd.inference.units import check_training_range
from lpd.io import image_file, model_file
from lpd.io.geometry_file import read_geometry, write_geometry
from lpd.methods.base import Method
from lpd.methods.fbp import FBP
from lpd.methods.reconstructor import Reconstructor
from lpd.methods.tv import TV
from lpd.physics.forward_models import BeerLambert, Linear
from lpd.physics.geometry import Geometry
from lpd.physics.noise import MAX_EXPONENT
from lpd.quoting import shell_override

log = logging.getLogger(__name__)
_OWN_FLAGS = {"fbp": ("filter", "cutoff"), "tv": ("weight", "iterations")}


def reconstruct_file(args: Namespace) -> Path:
    """Returns the preview's path."""
    preview = image_file.beside(args.output, ".png")
    refuse_to_overwrite(preview, args.overwrite or image_file.is_preview(preview))
    for name, flags in _OWN_FLAGS.items():
        for flag in flags:
            if getattr(args, flag) is not None and args.model != name:
                raise LpdError(f"--{flag} goes with --model {name} only.")
    if args.device == "cuda" and not torch.cuda.is_available():
        raise LpdError("--device cuda needs a GPU, and torch finds none.")
    device = "cuda" if args.device != "cpu" and torch.cuda.is_available() else "cpu"

    model = None if args.model in _OWN_FLAGS else model_file.load(args.model)
    with ExitStack() as files:
        scan = Scan(args, model, files)
        if args.save_geometry:
            refuse_to_overwrite(args.save_geometry, args.overwrite)
            write_geometry(scan.geometry, args.save_geometry)
        if model:
            _require_fit(model, scan, args)
        else:
            model = Reconstructor(_classical(args, scan), Linear(scan.geometry))
            if args.model == "fbp":
                model.forward_model.scale = 1.0  # FBP needs no projector, so spare building one.
        shown: list[image_file.Array] = []
        images = _images(model.to(device), scan, args.mu or 1.0, device, shown)
        is_stack = "s" in scan.stack.layout
        shape = (len(scan.numbers),) * is_stack + scan.geometry.image_shape
        image_file.write_images(args.output, images, shape, scan.geometry.pixel_size)
    image_file.write_preview(preview, shown[0])
    return preview


def _images(
    model: Reconstructor, scan: Scan, gain: float, device: str, shown: list[image_file.Array]
) -> image_file.Slices:
    op = model.forward_model
    for number in tqdm(scan.numbers, "Reconstructing", unit="slice", disable=len(scan.numbers) < 2):
        data = torch.from_numpy(scan.line_integrals(number)).to(device)
        if isinstance(op, BeerLambert):
            data = (-op.mu * data).clamp(max=MAX_EXPONENT).exp()
        with torch.no_grad():
            image = (gain * model(data)).cpu().numpy()
        if not np.isfinite(image).all():
            raise LpdError(f"Slice {number} came out as NaN or infinity. Check its values' size.")
        if number == scan.numbers[len(scan.numbers) // 2]:
            shown.append(image)
        yield image


def _classical(args: Namespace, scan: Scan) -> Method:
    given = {f: getattr(args, f) for f in _OWN_FLAGS[args.model] if getattr(args, f) is not None}
    if args.model == "fbp":
        return FBP(**given)
    if "weight" not in given:
        g = scan.geometry
        # The size of back-projected noise, which the TV term has to balance.
        rays_per_pixel = len(g.angles) * g.pixel_size * g.magnification / g.detector_spacing
        noise = noise_level(scan.line_integrals(scan.telling))
        given["weight"] = float(f"{0.8 * noise * g.pixel_size * math.sqrt(rays_per_pixel):.3g}")
        log.info("TV weight %g, from the noise; a larger --weight is smoother.", given["weight"])
    return TV(**given)


def _require_fit(model: Reconstructor, scan: Scan, args: Namespace) -> None:
    if found := differences(scan.geometry, model.geometry):
        path = args.save_geometry or _save_beside(args.output, scan.geometry)
        raise LpdError(
            f"{args.model} does not fit this scan's geometry, which has {'; '.join(found)}. "
            "Train a model for it with:\npython -m lpd.run method=primal_dual_fbp recipe=quick "
            f"{shell_override('geometry.file', path)}"
        )
    if "data_range" in model.record and not args.any_range:
        sample = scan.line_integrals(scan.telling)
        check_training_range(sample, model.record["data_range"], scan.units.mu)


def _save_beside(output: Path, geometry: Geometry) -> Path:
    """Under the first name that is free, or that already holds this geometry."""
    for number in itertools.count(1):
        path = image_file.beside(output, f".geometry{number if number > 1 else ''}.yaml")
        if not path.exists():
            write_geometry(geometry, path)
            break
        with suppress(LpdError):
            if not differences(read_geometry(path), geometry):
                break
    return path
