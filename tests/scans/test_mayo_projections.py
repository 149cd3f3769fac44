"""Mayo's projections in DICOM-CT-PD, from their folder to their volume."""

import json
import struct
from pathlib import Path

import numpy as np
import pytest
from helpers import relative_error
from orbit_files import write_ct_pd
from orbits import CELLS, MU, ROD, ct_pd_frames, helix, is_as_fbp, picture

import lpd

DEGREES = helix(9)[0]
SIZES = 100, 200, 2, 2


def mayo(feed=9, changes=None, views=288):
    angles, z = np.radians(100 - DEGREES[:views]), helix(feed)[1][:views]
    spots = np.outer(np.arange(views) % 2, [0.01, -1.5, 4]) + np.array([0, -1, 0])
    frames = ct_pd_frames(ROD, angles, z, spots, 21.625, SIZES, (CELLS, 12))
    write_ct_pd("mayo", frames, angles, z - 300, spots, 21.625, SIZES, changes)


@pytest.mark.slow
@pytest.mark.parametrize("feed", [9, -12])
def test_mayos_projections_give_hounsfield_units_in_the_patients_place(fbp, feed):
    mayo(feed)
    volume, _ = fbp("mayo", "--water auto --size 40 --pixel-size 1")
    # The files' y grows towards the back, which is at the bottom; slices run from the head down.
    assert is_as_fbp((volume[::-1, ::-1] / 1000 + 1) * MU, ROD, height=16)
    origin = json.loads(Path("out.json").read_text())["origin"]
    assert origin == pytest.approx([-19.5, 19.5, 300 - (len(volume) - 1) / 2], abs=1e-3)


@pytest.mark.slow
def test_the_projector_follows_mayos_flying_spot():
    mayo()
    Path("mayo/LICENSE").write_text("The collection's terms")
    Path("mayo/DICOMDIR").write_bytes(bytes(128) + b"DICM")
    with lpd.read_scan("mayo", size=40, pixel_size=1) as scan:
        g = scan.geometry.replace(image_shape=(64, 40, 40))
        body = picture(ROD, g.image_shape)[::-1, ::-1]
        assert relative_error(lpd.RayTransform(g)(body.copy()), scan[:]) < 0.022
        np.testing.assert_array_equal(scan[2:4, 100:200], scan[:][2:4, 100:200])


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({0x70311002: None}, r"lacks the tag .7031,1002., the view's place along the axis"),
        ({0x7033100C: None}, "focal spot's shift along the axis"),
        ({0x70311033: struct.pack("<f", 3)}, "central column and row, is damaged"),
        ({0x7029100B: b"SPHERICAL "}, "its detector is SPHERICAL"),
        ({0x70391009: b"NO"}, "no logarithm"),
        ({0x70291011: struct.pack("<H", 41)}, "41 columns"),
    ],
)
def test_damaged_projections_are_refused(fbp, changes, cause):
    mayo(changes=changes, views=8)
    with pytest.raises(SystemExit, match=cause):
        fbp("mayo")
