"""A user's own correction of whole frames."""

import pickle
import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.ndimage import uniform_filter1d

import lpd

FRAMES = np.random.default_rng(0).random((9, 40, 12), np.float32)


class Blur(lpd.FrameCorrection):
    margin, most_rows = 2, 0

    def __call__(self, frames, rows):
        self.most_rows = max(self.most_rows, len(rows))
        return uniform_filter1d(frames, 5, 1) + np.array(rows)[:, None]


def opened(*corrections, **flags):
    np.save("s.npy", FRAMES)
    flags |= {"angles": "0:160", "layout": "asd", "input": "line-integrals", "no_repair": True}
    return lpd.read_scan("s.npy", corrections=corrections, **flags)


def test_the_example():
    names = runpy.run_path(str(Path(__file__).parents[2] / "docs/examples/frame_correction.py"))
    assert names["errors"][1] < names["errors"][0] / 5
    assert "Took out 10% of glare." in names["scan"].notes


@pytest.mark.parametrize("rows", [slice(None), slice(7, 9), slice(1, 40, 6), slice(30, 3, -1)])
def test_any_slab_is_cut_from_the_whole_corrected_frames(rows):
    whole = Blur()(Blur()(FRAMES, range(40)), range(40)).transpose(1, 0, 2)
    scan = opened(first := Blur(), Blur(), slices=rows)
    np.testing.assert_allclose(scan[:], whole[rows], rtol=1e-5)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(scan))[1], whole[rows][1], rtol=1e-5)
    assert first.most_rows <= 20 and "Applied Blur." in scan.notes


@pytest.mark.parametrize(
    ("members", "complaint"),
    [
        ({"__call__": lambda _, frames, rows: frames[1:]}, "Mine must return frames of shape"),
        ({"__call__": lambda _, frames, rows: frames * np.nan}, "Mine returned NaN"),
        ({"margin": -1}, "Mine.margin must be a whole number"),
    ],
)
def test_a_faulty_correction_is_named(members, complaint):
    with pytest.raises(lpd.LpdError, match=complaint):
        opened(type("Mine", (lpd.FrameCorrection,), members)())


def test_a_class_is_no_correction():
    with pytest.raises(lpd.LpdError, match="instances of"):
        opened(Blur)
