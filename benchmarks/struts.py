"""Struts that are invented or broken from 60 views: python struts.py PICTURE.png [MODEL].

The measured cylinder holds two lattices, which do not change along its axis. So the mean of
several slices of FDK from all 180 views shows each with little noise, and is the reference.
"""

import sys
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from measured import CYLINDER, FOLDER, left_out
from scipy.ndimage import distance_transform_edt
from skimage.filters import threshold_otsu
from skimage.morphology import skeletonize

import lpd
from lpd.common.array_type import Array
from lpd.common.devices import keep_freed_memory

VIEWS = 60
LATTICES = {"coarse lattice": slice(17, 27), "fine lattice": slice(40, 52)}
CENTRE, RADIUS = (88, 86), 45  # in pixels, of a disc inside the cylinder's wall
NEAR = 1.5  # pixels. A strut is in its place if it touches the other image's.


class Faults(NamedTuple):
    """Masks of the struts' centre lines, `(slices, rows, columns)`."""

    drawn: Array
    invented: Array  # drawn where the reference has no strut
    wanted: Array
    missing: Array  # the reference's, where no strut is drawn


def inside(shape: tuple[int, ...]) -> Array:
    rows, columns = np.indices(shape[-2:])
    return np.hypot(rows - CENTRE[0], columns - CENTRE[1]) < RADIUS


def struts_of(slices: Array) -> Array:
    """By Otsu's threshold, so that a method which loses contrast does not lose its struts."""
    return slices > threshold_otsu(slices[:, inside(slices.shape)])


def centre_lines(struts: Array) -> Array:
    return np.array([skeletonize(each) for each in struts]) & inside(struts.shape)


def far_from(struts: Array) -> Array:
    return np.array([distance_transform_edt(~each) > NEAR for each in struts])


def faults(slices: Array, reference: Array) -> Faults:
    found, true = struts_of(slices), struts_of(np.broadcast_to(reference, slices.shape))
    drawn, wanted = centre_lines(found), centre_lines(true)
    return Faults(drawn, drawn & far_from(true), wanted, wanted & far_from(found))


def reconstructions(model: str) -> tuple[Array, dict[str, Array]]:
    """FDK of the full scan, and the volumes to score."""
    scan = lpd.read_scan(FOLDER / "cylinder", bin=2, **CYLINDER)
    rows, geometry = scan.geometry.middle_rows(64)
    data = scan[rows]
    case = left_out(data, geometry, VIEWS)._replace(ends=12)
    volumes = {
        "FDK, Hann": lpd.fbp(case.sinogram, case.geometry),
        "3D TV": max(case.tv_sweep(None, positive=True), key=case.psnr),
        model: case.network(model),
        f"{model}, all views": lpd.load(model, geometry=geometry)(data),
    }
    full = lpd.fbp(data, geometry, "ramp").numpy()
    return full, {name: volume.numpy() for name, volume in volumes.items()}


def main(picture: str, model: str = "general") -> None:
    full, volumes = reconstructions(model)
    figure = Figure(figsize=(12.5, 5.4), layout="constrained")
    grid = figure.subplots(len(LATTICES), 1 + len(volumes))
    print("lattice | method | share of the drawn struts that are invented | of the true, missing")
    for axes, (lattice, slices) in zip(grid, LATTICES.items(), strict=True):
        reference = full[slices].mean(0)
        window = {"cmap": "gray", "vmin": 0, "vmax": 0.03}
        axes[0].imshow(reference, **window)
        axes[0].set(title="reference", ylabel=lattice)
        for axis, (name, volume) in zip(axes[1:], volumes.items(), strict=True):
            found = faults(volume[slices], reference)
            invented = found.invented.sum() / found.drawn.sum()
            missing = found.missing.sum() / found.wanted.sum()
            print(lattice, name, f"{invented:.1%}", f"{missing:.1%}", sep=" | ")
            middle = len(found.drawn) // 2
            axis.imshow(volume[slices][middle], **window)
            for mask, colour in ((found.invented, "orange"), (found.missing, "deepskyblue")):
                axis.plot(*np.nonzero(mask[middle])[::-1], ".", color=colour, markersize=3)
            axis.set_title(name)
    for axis in figure.axes:
        axis.set(xticks=[], yticks=[], xlim=(28, 144), ylim=(146, 30))
    figure.savefig(picture, dpi=80)


if __name__ == "__main__":
    keep_freed_memory()
    main(*sys.argv[1:])
