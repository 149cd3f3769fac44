import os
from pathlib import Path

import filelock
import h5py
import numpy as np
import pytest
import tifffile
from helpers import discs, parallel

from lpd.ct.inference import slabs

FLAGS = ["--angles", "0:176.25", "--model", "fbp", "--axis", "31.5"]
SINOGRAM = discs(parallel(np.arange(48) * 3.75, 64), 28)[1]


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.fixture
def views():
    Path("views").mkdir()
    for number, view in enumerate(SINOGRAM):
        tifffile.imwrite(f"views/slice_{number:04}.tif", np.tile(view, (4, 1)))
    np.save("scan.npy", np.stack([SINOGRAM] * 3))


def folder_of_links():
    Path("links").mkdir()
    for path in Path("views").iterdir():
        Path("links", path.name).symlink_to(path.absolute())


def flats_among_slices():
    Path("flats").mkdir()
    tifffile.imwrite("flats/slice_0000.tif", np.full((4, 64), 2, "f"))


def angles_as(name):
    return lambda: np.savetxt(name, np.arange(48) * 3.75)


def linked_hdf5():
    with h5py.File("part.h5", "w") as file:
        file["data"] = SINOGRAM
    with h5py.File("scan.h5", "w") as file:
        file["data"] = h5py.ExternalLink("part.h5", "data")


@pytest.mark.parametrize(
    ("prepare", "arguments"),
    [
        (None, ["views/*.tif", "views/"]),
        (None, ["views/*.tif", "views/slice_0003.tif"]),
        (lambda: Path("other").symlink_to("views"), ["views/*.tif", "other/"]),
        (folder_of_links, ["links", "views/"]),
        (folder_of_links, ["links/*.tif", "links/"]),
        (lambda: os.link("scan.npy", "twin.npy"), ["scan.npy", "twin.npy"]),
        (flats_among_slices, ["views", "flats/", "--flats", "flats"]),
        (
            angles_as("a.txt"),
            ["scan.npy", "o.npy", "--angles", "a.txt", "--save-geometry", "a.txt"],
        ),
        (linked_hdf5, ["scan.h5", "part.h5"]),
    ],
)
def test_overwrite_never_reaches_a_file_that_is_read(cli, views, prepare, arguments):
    if prepare:
        prepare()
    before = contents()
    with pytest.raises(SystemExit, match="Choose another name"):
        cli("reconstruct", *FLAGS, *arguments, "--overwrite")
    assert contents() == before


def test_nor_does_a_page_or_a_slice_store(cli, views):
    angles_as("angles.html")()
    Path("patients").mkdir()
    np.save("patients/a.npy", np.linspace(-1000, 500, 2 * 16 * 16).reshape(2, 16, 16))
    before = contents()
    with pytest.raises(SystemExit, match="is read by this command"):
        cli("inspect", "views", "--angles", "angles.html", "--output", "angles.html", "--overwrite")
    with pytest.raises(SystemExit, match="is read by this command"):
        cli("prepare", "patients", "patients/a.npy", "--overwrite")
    assert contents() == before
    for _ in range(2):  # A store among the scans is no scan.
        assert "Wrote 2 slices" in cli("prepare", "patients", "patients/all.h5", "--overwrite")


def test_an_input_that_is_rewritten_stops_the_job(cli, views, monkeypatch):
    read = slabs.read

    def read_and_rewrite(scan, slab):
        rows = read(scan, slab)
        np.save("scan.npy", np.stack([2 * SINOGRAM] * 3))
        return rows

    monkeypatch.setattr(slabs, "read", read_and_rewrite)
    with pytest.raises(SystemExit, match=r"scan\.npy changed while"):
        cli("reconstruct", "scan.npy", "out.npy", *FLAGS)
    assert sorted(path.name for path in Path().iterdir()) == ["scan.npy", "views"]


def test_a_second_job_on_one_output_is_refused(cli, views):
    with filelock.FileLock(".lock-out.npy"), pytest.raises(SystemExit, match="Another job"):
        cli("reconstruct", "scan.npy", "out.npy", *FLAGS)
    cli("reconstruct", "scan.npy", "out.npy", *FLAGS)
    assert np.load("out.npy").shape == (3, 64, 64) and not list(Path().glob(".*"))


def test_a_killed_jobs_files_are_cleared_unless_they_are_read(cli, views):
    Path("scan.npy").rename(".partial-1-out.npy")
    for name in (".partial-2-out.npy", ".partial-2-out.html", ".partial-2-my-out.npy"):
        Path(name).write_bytes(b"half")
    cli("reconstruct", ".partial-1-out.npy", "out.npy", *FLAGS)
    left = sorted(path.name for path in Path().glob(".*"))
    assert left == [".partial-1-out.npy", ".partial-2-my-out.npy"]
