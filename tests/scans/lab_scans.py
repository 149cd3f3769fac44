"""Exact views of ellipsoids on a detector that may be rolled and moved, and scans made of them."""

import numpy as np
import pytest
from helpers import relative_error

import lpd
from lpd.ct.scans.notes import Doubt

ROWS, CELLS, SOURCE, WHITE = 40, 64, 140.0, 50000
TURN, SHORT, HALF = np.r_[0:360:5.0], np.r_[0:212:3.0], np.r_[0:180:2.5]
CONE = {
    "beam": "cone",
    "source_distance": SOURCE,
    "detector_distance": SOURCE,
    "detector_spacing": 2,
}
PARALLEL = {"detector_spacing": 1}
# attenuation per mm; then the centre and the half-axes, as (x, y, z) in mm
PART = [
    (0.03, (1, -1, 0), (24, 21, 15)),
    (0.03, (11, 5, 4), (5, 6, 4)),
    (-0.02, (-9, -6, -5), (6, 4, 4)),
    (0.04, (-3, 12, -3), (3, 3, 3)),
]
ROD = [(0.03, (1, -1, 0), (21, 19, 1e4)), *PART[1:]]


def views(shapes=PART, degrees=TURN, axis=31.5, roll=0.0, shifts=(0, 0), cone=True, cells=CELLS):
    """Line integrals, `(views, rows, cells)`. A cell is 1 mm wide at the axis."""
    moved = np.broadcast_to(shifts, (len(degrees), 2))[..., None, None]
    places = np.arange(cells) - axis + moved[:, 1] + 1j * (np.c_[:ROWS] - 19.5 + moved[:, 0])
    places = places * np.exp(1j * np.radians(roll))
    turn, far = np.exp(1j * np.radians(degrees))[:, None, None], SOURCE if cone else 1e6
    through, along = places.real * turn, (places.real + 1j * far) * turn
    points = np.stack([through.real, through.imag, places.imag], -1)
    rays = np.stack([along.real, along.imag, places.imag], -1)
    rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
    total = 0
    for value, centre, axes in shapes:
        start, step = (points - centre) / axes, rays / axes
        a, b, c = (step * step).sum(-1), (start * step).sum(-1), (start * start).sum(-1) - 1
        total = total + 2 * value * np.sqrt((b * b - a * c).clip(0)) / a
    return total.astype(np.float32)


def noisy(line_integrals, photons=5000, seed=0):
    return -np.log(np.random.default_rng(seed).poisson(photons * np.exp(-line_integrals)) / photons)


def opened(line_integrals, degrees=TURN, cone=True, **flags):
    np.save("frames.npy", np.float32(WHITE * np.exp(-line_integrals)))
    known = {"angles": degrees, "angle_unit": "degrees", "photons": WHITE}
    return lpd.read_scan("frames.npy", **known | (CONE if cone else PARALLEL) | flags)


def error(scan, line_integrals):
    return relative_error(scan[:].transpose(0, 1), line_integrals)


def suggested(scan):
    return [note.flags for note in scan.findings if isinstance(note, Doubt) and note.flags]


def jitter(most, degrees=TURN, seed=0):
    """Shifts that hold no move of the whole object, which no estimate could tell."""
    shifts = np.random.default_rng(seed).uniform(-most, most, (len(degrees), 2))
    moves = np.c_[np.ones(len(degrees)), np.cos(np.radians(degrees)), np.sin(np.radians(degrees))]
    return shifts - moves @ np.linalg.lstsq(moves, shifts)[0]


def refused(*arguments, **flags):
    """The flags that would make it open."""
    with pytest.raises(lpd.LpdError, match="as_stated=True") as stop:
        opened(*arguments, **flags)
    return stop.value.flags
