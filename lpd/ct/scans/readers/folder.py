"""A folder or glob of projection images, one view after another."""

import re
from pathlib import Path

import numpy as np

from lpd.common.errors import LpdError
from lpd.common.quoting import command_line
from lpd.ct.scans.notes import Doubt
from lpd.ct.scans.readers.frames import Frames
from lpd.io.reading.image_series import JPEG_ENDINGS, ImageSeries, by_name, frame_files
from lpd.io.reading.limits import reading
from lpd.io.reading.raw_frames import RawFormat

_ROLES = {
    "--darks": r"dark|(?<![a-z])(df|di|dc|dk)(?![a-z])",
    "--flats": r"flat|white|bright|open|ref|(?<![a-z])(ff|ob|io|i0|air)(?![a-z])",
}


def read(source: Path, taken: list[Path], raw: RawFormat | None, key: str | None) -> Frames:
    """`taken` are the files already named as flats or darks."""
    fields = {path.resolve() for path in taken}
    paths = [path for path in frame_files(source) if path.resolve() not in fields]
    if len(paths) == 1 and paths[0].suffix.lower() in (".h5", ".hdf5", ".hdf", ".nxs"):
        raise LpdError(f"{source} holds one HDF5 file. Give that as INPUT: {paths[0]}")
    groups = by_name(paths)
    is_only_fields = source.is_dir() and all(_role(name) for name in groups)
    if len(groups) > 1 or not paths or (is_only_fields and _subfolders(source)):
        raise LpdError(_advice(source, groups))
    with reading(source):
        frames = Frames(
            source, ImageSeries(paths, raw, key), "asd", axis_is_unknown=True, files=paths
        )
    frames.format = "image files"
    if paths[0].suffix.lower() in JPEG_ENDINGS:
        frames.notes.append(
            Doubt(
                "JPEG frames have 8 bits, have lost detail to compression, and may have had their "
                "greys bent for display, so densities may be off. Use the originals if you can."
            )
        )
    in_names = [re.findall(r"\d+", path.stem) for path in paths]
    counters = [int(numbers[-1]) for numbers in in_names if numbers]
    steps = np.diff(counters)
    gaps = np.flatnonzero(steps > 1)
    if len(gaps) and (steps == 1).mean() > 0.6 and len(counters) == frames.data.shape[0]:
        frames.numbers = np.array(counters)
    return frames


def _role(name: str) -> str | None:
    return next((flag for flag, words in _ROLES.items() if re.search(words, name.lower())), None)


def _subfolders(source: Path) -> dict[Path, int]:
    folders = sorted(path for path in source.iterdir() if path.is_dir()) if source.is_dir() else []
    counts = {folder: len(frame_files(folder)) for folder in folders}
    return {folder: count for folder, count in counts.items() if count}


def _advice(source: Path, groups: dict[str, list[Path]]) -> str:
    counts = {paths[0].parent / name: len(paths) for name, paths in groups.items()}
    counts |= _subfolders(source)
    if not counts:
        known = "TIFF, PNG, BMP, JPEG, EDF, DICOM, HDF5, raw or .npy"
        others = sorted(path.name for path in source.iterdir()) if source.is_dir() else []
        such = (
            f" Its files, such as {others[0]}, have other endings or are fields." if others else ""
        )
        return f"{source} holds no images ({known}) but flats and darks.{such}"
    views = max(counts, key=lambda place: (not _role(place.name), counts[place]))
    command = ["lpd", "reconstruct", str(views), "out.tif"]
    for flag in _ROLES:
        places = [place for place in counts if place != views and _role(place.name) == flag]
        command += [word for place in places for word in (flag, str(place))]
    folder = source if source.is_dir() else source.parent
    lists = [p for p in sorted(folder.glob("*ang*")) if p.suffix.lower() in (".txt", ".csv")]
    command += ["--angles", str(lists[0]) if lists else "FIRST:LAST"]
    listed = ", ".join(f"{place.name} ({count})" for place, count in list(counts.items())[:12])
    return (
        f"{source} holds several groups of images: {listed}. Say which are the views, flats and "
        f"darks, as in:\n{command_line(command)}"
    )
