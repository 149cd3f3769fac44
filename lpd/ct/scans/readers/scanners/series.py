"""Picks a scan's frames from among the other images in a scanner's folder."""

import re
from collections import Counter, defaultdict
from pathlib import Path

from lpd.common.errors import LpdError
from lpd.common.words import counted
from lpd.ct.scans.readers.scanners.setup import Setup, file_named
from lpd.io.reading.image_series import FRAME_ENDINGS

Series = dict[int, Path]


def find(setup: Setup) -> Series:
    """The frames' files by number. They go by the name that the file states, or else by its own."""
    below = file_named(setup.path.parent, setup.subfolder)
    folders = [below, setup.path.parent] if below and below.is_dir() else [setup.path.parent]
    images = [_images(folder) for folder in folders if folder]
    for prefix in (setup.prefix, setup.path.stem):
        for paths in images:
            series = _numbered(paths, re.escape(prefix) + "[-_ .]?", setup.views)
            if series:
                return series
    # Frames that were renamed are known by their count alone.
    paths = [path for found in images for path in found]
    names = Counter(path.stem.rstrip("0123456789") for path in paths)
    fitting = [n for n, count in names.items() if abs(count - setup.views) <= 1 and "_rec" not in n]
    return _numbered(paths, re.escape(fitting[0]), setup.views) if len(fitting) == 1 else {}


def _images(folder: Path) -> list[Path]:
    found = (p for p in sorted(folder.iterdir()) if p.suffix.lower() in FRAME_ENDINGS)
    return [path for path in found if not path.name.startswith(".")]


def _numbered(paths: list[Path], prefix: str, views: int) -> Series:
    by_ending: dict[str, list[tuple[str, Path]]] = defaultdict(list)
    for path in paths:
        match = re.fullmatch(prefix + "([0-9]+)", path.stem, re.I)
        if match:
            by_ending[path.suffix.lower()[:4]].append((match[1], path))
    # Copies in 8 bits may lie beside the TIFFs.
    ending = max(by_ending, key=lambda e: (len(by_ending[e]), e == ".tif"), default="")
    found = by_ending[ending]
    # part10_0001 and part100001 are not frames of part1.
    padded = [digits for digits, _ in found if digits.startswith("0") and digits != "0"]
    width = min(map(len, padded), default=0)
    return {
        int(digits): path
        for digits, path in found
        if width in (0, len(digits)) or (digits[0] != "0" and int(digits) <= views + 1)
    }


def require_whole(series: Series, setup: Setup, count: int) -> None:
    """There must be `count` frames without a gap; one more may repeat the first."""
    starts_at_one = 0 not in series and (setup.first_number == 1 or count in series)
    wanted = range(int(starts_at_one), int(starts_at_one) + count)
    missing = [number for number in wanted if number not in series]
    if missing:
        number, path = min(series.items())
        stem = re.sub(rf"\d{{1,{len(str(max(number, missing[0])))}}}$", "", path.stem)
        digits = str(missing[0]).zfill(len(path.stem) - len(stem))
        others = f" and {len(missing) - 1} more" if len(missing) > 1 else ""
        raise LpdError(
            f"it states {counted(setup.views, 'view')}, but {stem}{digits}{path.suffix}{others} "
            f"{'are' if others else 'is'} missing. Copy the folder again, or give the angles of "
            f"the {len(series)} frames that are there with --angles FILE"
        )
    if max(series) > wanted.stop:
        raise LpdError(
            f"it states {counted(setup.views, 'view')}, but there are {len(series)} frames, up to "
            f"{series[max(series)].name}. Remove those of another scan, or pass --angles"
        )
