"""The pictures of docs/symptoms.md, from simulated scans. python symptoms.py FOLDER"""

import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from PIL import Image
from scipy import fft, ndimage

import lpd

SIDE, ROWS, WHITE = 128, 96, 40000
TURN = np.arange(240) * 1.5
CONE: dict[str, Any] = {
    "beam": "cone",
    "source_distance": 300,
    "detector_distance": 300,
    "detector_spacing": 2,
}
ACROSS, ALONG = np.s_[ROWS // 2], np.s_[:, SIDE // 2]


def part() -> torch.Tensor:
    """A cylinder with layers of pores, in attenuation per mm."""
    z, y, x = np.ogrid[-ROWS / 2 : ROWS / 2, -SIDE / 2 : SIDE / 2, -SIDE / 2 : SIDE / 2]
    depth = np.minimum(50 - np.hypot(x, y), 36 - abs(z))
    for cx, cy, radius in [
        (-36, 0, 5),
        (-14, 0, 3),
        (14, 0, 2),
        (36, 0, 4),
        (8, 28, 7),
        (-16, -30, 2.5),
    ]:
        for cz in (-26, -13, 0, 13, 26):
            depth = np.minimum(
                depth, np.sqrt((x - cx) ** 2 + (y - cy) ** 2 + (z - cz) ** 2) - radius
            )
    return torch.tensor(0.015 * (depth + 0.5).clip(0, 1), dtype=torch.float32)


def reconstructed(transmitted: np.ndarray, **flags: Any) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "frames.npy"), np.float32(WHITE * transmitted))
        known: dict[str, Any] = {
            "angles": TURN,
            "angle_unit": "degrees",
            "photons": WHITE,
            "size": SIDE,
        }
        with lpd.read_scan(path, **known | CONE | flags) as scan:
            return lpd.fbp(scan[:], scan.geometry, "shepp-logan").numpy()


def main(folder: Path) -> None:
    g = lpd.ConeBeam((ROWS, SIDE, SIDE), 1.0, np.radians(TURN), (ROWS, SIDE), 2.0, 300, 300)
    clear = np.exp(-lpd.RayTransform(g)(part()).numpy().swapaxes(0, 1))
    rng = np.random.default_rng(0)
    k = np.hypot(*np.ix_(*(np.pi * np.arange(n) / n / 2 for n in (ROWS, SIDE))))
    fringed = fft.idctn(fft.dctn(clear, axes=(1, 2)) * (1 + 4 * k**2), axes=(1, 2))
    shaken = [ndimage.shift(view, rng.uniform(-3, 3, 2), mode="nearest") for view in clear]
    rolled = ndimage.rotate(clear, 4, (1, 2), reshape=False, mode="nearest")
    gains = 1 + 0.012 * rng.standard_t(3, (ROWS, SIDE))
    # the frames, the cut that shows their flaw, and the flags that keep it and that mend it
    cases: dict[str, tuple[Any, Any, dict[str, Any], dict[str, Any]]] = {
        "doubled-edges": (np.roll(clear, 3, 2), ACROSS, {"axis": 63.5}, {"axis": "auto"}),
        "direction": (np.roll(clear[::-1], 1, 0), ACROSS, {}, {"direction": "auto"}),
        "smeared-top": (rolled, ALONG, {"axis": 63.5}, {"roll": "auto"}),
        "blur": (np.array(shaken), ACROSS, {}, {"shifts": "auto"}),
        "rings": (clear * gains, ACROSS, {}, {"rings": True}),
        "cupping": ((clear**1.7 + clear**0.5) / 2, ACROSS, {}, {"hardening": "auto"}),
        "haze": (
            clear * np.linspace(1, 0.6, len(TURN))[:, None, None],
            ACROSS,
            {},
            {"flux": "air"},
        ),
        "fringes": (fringed, ACROSS, {}, {"paganin": 4}),
    }
    for name, (frames, cut, *both) in cases.items():
        figure = Figure((4.1, 2.25), dpi=80)
        figure.subplots_adjust(0, 0, 1, 0.89, wspace=0.02)
        ((flag, value),) = both[1].items()
        titles = "with the flaw", f"--{flag} {value}".removesuffix(" True")
        for axes, flags, title in zip(figure.subplots(1, 2), both, titles, strict=True):
            image = reconstructed(frames, **flags)[cut]
            level = np.median(image[image > 0.007])
            axes.imshow(image, "gray", vmin=-0.3 * level, vmax=1.4 * level)
            axes.set_title(title, fontsize=11)
            axes.set_axis_off()
        figure.savefig(path := folder / f"symptom-{name}.png")
        Image.open(path).convert("L").save(path)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
