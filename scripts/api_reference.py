"""Writes docs/api.md from the docstrings of lpd's public names: python scripts/api_reference.py."""

import inspect
import re
from pathlib import Path
from typing import Any

import lpd
from lpd.ct.geometry import Geometry

PAGE = Path(__file__).parents[1] / "docs/api.md"
SECTIONS = {
    "A measured scan": "reconstruct_scan read_scan Scan FrameCorrection LpdError",
    "Geometries": "ParallelBeam FanBeam ConeBeam VectorBeam",
    "Operators and classical methods": "RayTransform MRI coil_maps PET fbp tv "
    "GaussianNoise PoissonNoise",
    "Models": "load save new_model Reconstructor",
    "A method of your own": "Method Unrolled Tuned ForwardModel Space",
    "Training and scores": "ReconstructionModule psnr ssim",
    "Data": "EllipsesData EllipsoidsData MayoData ImagesData VolumesData PairsData LodopabData "
    "ScanData VariedData MRIData FastMRIData PETData",
}
SET_UP = """\
import torch

import lpd

geometry = lpd.ParallelBeam((32, 32), 1.0, angles=30, detector_count=46, detector_spacing=1.0)
truth = torch.zeros(32, 32)
truth[8:24, 8:24] = 0.02
sinogram = lpd.RayTransform(geometry)(truth)
"""
_HEAD = f"""\
# Python reference

<!-- scripts/api_reference.py writes this page from the docstrings. -->

These are all the public names. The examples need the folder that `lpd sample scan` writes, and:

```python
{SET_UP}```
"""
_MADE_BY_LPD = "Scan", "LpdError", "FrameCorrection", "Method", "Tuned"  # or only subclassed


def _call(name: str, thing: Any) -> str:
    """Its arguments with their defaults. Types are in the text."""
    if name in _MADE_BY_LPD:
        return f"class lpd.{name}"
    signature = inspect.signature(thing.__init__ if inspect.isclass(thing) else thing)
    arguments = [
        each.replace(annotation=each.empty)
        for each in signature.parameters.values()
        if each.name != "self" and not isinstance(each.default, Geometry)
    ]
    return f"lpd.{name}{inspect.Signature(arguments)}"


def _entry(name: str) -> str:
    thing = getattr(lpd, name)
    text, _, example = inspect.cleandoc(thing.__doc__).partition(">>> ")
    example = re.sub(r" +# doctest:.*", "", example)
    return f"### {name}\n\n`{_call(name, thing)}`\n\n{text}```pycon\n>>> {example}\n```\n"


def page() -> str:
    parts = [_HEAD]
    for title, names in SECTIONS.items():
        parts += [f"## {title}\n", *map(_entry, names.split())]
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
