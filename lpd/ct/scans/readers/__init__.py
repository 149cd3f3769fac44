"""One file a format. Each gives `Frames`, whose arrays are not read yet."""

from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

from lpd.common.errors import LpdError
from lpd.ct.scans.readers import (
    ct_pd,
    exchange,
    folder,
    helsinki,
    mrc,
    named,
    nexus,
    scanners,
    zeiss,
)
from lpd.ct.scans.readers.frames import Field, Frames
from lpd.io.reading.arrays import require_numbers
from lpd.io.reading.containers import open_arrays
from lpd.io.reading.hdf5 import files_behind, files_holding
from lpd.io.reading.image_series import (
    DICOM_ENDINGS,
    FITS_ENDINGS,
    FRAME_ENDINGS,
    OTHER_FRAME_ENDINGS,
    PICTURE_ENDINGS,
    ImageSeries,
    frame_files,
    image_files,
)
from lpd.io.reading.limits import reading
from lpd.io.reading.raw_frames import RAW_ENDINGS, RawFormat


def open_frames(
    source: Path,
    key: str | None,
    flats: Sequence[Path],
    darks: Sequence[Path],
    given: dict[str, Any],
    files: ExitStack,
) -> Frames:
    """`given` is what the user states of the geometry, with `raw` and `photons`."""
    raw = given.get("raw")
    source = _only_zeiss_scan(source)
    notes: list[str] = []
    setup = scanners.find(source, has_orbit=bool({"feed", "vectors"} & given.keys()))
    if setup:
        raw = raw or RawFormat((setup.rows, setup.columns))
        flats = flats or _subfolder(setup.path.parent, "flats", notes)
        darks = darks or _subfolder(setup.path.parent, "darks", notes)
    flat_field, flat_files = _open_field("--flats", flats, raw, key, files)
    dark_field, dark_files = _open_field("--darks", darks, raw, key, files)
    if setup:
        frames = scanners.read(setup, given, has_flats=bool(flats))
    elif views := ct_pd.find(source):
        frames = ct_pd.read(source, views)
    elif not source.is_file():
        frames = folder.read(source, flat_files + dark_files, raw, key)
    elif source.suffix.lower() in mrc.ENDINGS:
        frames = mrc.read(source, given | {"has_fields": bool(flats or darks)})
    elif source.suffix.lower() in zeiss.ENDINGS:
        frames = zeiss.read(source, given, files)
    elif source.suffix.lower() in (
        ".edf",
        *DICOM_ENDINGS,
        *FITS_ENDINGS,
        *(RAW_ENDINGS if raw else ()),
    ):
        frames = Frames(source, ImageSeries([source], raw), "asd", axis_is_unknown=True)
        frames.format = "raw" if raw else "image files"
        frames.files = [source]
    else:
        frames = _open_file(source, key, given, files)
    frames.flats, frames.darks = flat_field or frames.flats, dark_field or frames.darks
    frames.files += flat_files + dark_files
    frames.side_files += files_holding(field.frames for field in (flat_field, dark_field) if field)
    frames.notes += notes
    if frames.flats:
        frames.kind = "counts"
    return frames


def _only_zeiss_scan(source: Path) -> Path:
    """A folder with one .txrm, and no frames of its own, stands for that file."""
    scans = image_files(source, (".txrm",)) if source.is_dir() else []
    if not scans or len(frame_files(source)) > len(scans) + 8:
        return source
    if len(scans) > 1:
        names = ", ".join(path.name for path in scans[:12])
        raise LpdError(f"{source} holds several scans: {names}. Give one of these files as INPUT.")
    return scans[0]


def _subfolder(scan: Path, name: str, notes: list[str]) -> list[Path]:
    """No scanner writes these, so they cannot be fields that it has already applied."""
    if not (scan / name).is_dir() or not frame_files(scan / name):
        return []
    notes.append(f"The {name} are those in the folder {name}; --{name} names others.")
    return [scan / name]


def _open_file(path: Path, key: str | None, given: dict[str, Any], files: ExitStack) -> Frames:
    diverges = given.get("beam") in ("fan", "cone")
    # Each returns None for a file of another format.
    readers = (helsinki.read, exchange.read, partial(nexus.read, diverges=diverges))
    with reading(path):
        arrays = open_arrays(path, files)
        name = (key is None and nexus.find(arrays)) or named.pick(arrays, key)
        require_numbers(arrays[name].dtype)
        shape = arrays[name].shape
        if len(shape) not in (2, 3):
            raise LpdError(f"it has shape {shape}; a sinogram has two axes, a stack three")
        found = (read(path, arrays, name) for read in readers)
        frames = next(filter(None, found), None) or named.read(path, arrays, name)
        used = [frames.data, *(field.frames for field in (frames.flats, frames.darks) if field)]
        frames.files += [path, *(behind for array in used for behind in files_behind(array))]
        frames.side_files += files_holding(arrays.values())
    return frames


def _open_field(
    flag: str, sources: Sequence[Path], raw: RawFormat | None, key: str | None, files: ExitStack
) -> tuple[Field | None, list[Path]]:
    if not sources:
        return None, []
    path = sources[0]
    if len(sources) == 1 and path.is_file():
        if path.suffix.lower() in (*PICTURE_ENDINGS, *RAW_ENDINGS):
            return Field(ImageSeries([path], raw), "asd"), [path]
        if path.suffix.lower() in zeiss.ENDINGS:
            return zeiss.field(path, files), [path]
        if path.suffix.lower() in mrc.ENDINGS:
            return Field(mrc.stack(path).data, "asd"), [path]
        with reading(path):
            arrays = open_arrays(path, files)
            name = nexus.find(arrays) or named.pick(arrays, None)
            marked = _marked_field(flag, path, arrays, name)
            if marked:
                return marked, [path]
            array = arrays[name]
            require_numbers(array.dtype)
        # An image file's pages are frames, however the views' file is laid out.
        is_pages = len(array.shape) == 3 and path.suffix.lower() in (".tif", ".tiff")
        return Field(array, "asd" if is_pages else None), [path]
    paths = [
        p for source in sources for p in ([source] if source.is_file() else frame_files(source))
    ]
    if not paths:
        endings = ", ".join((*FRAME_ENDINGS, *OTHER_FRAME_ENDINGS))
        raise LpdError(f"{flag} {sources[0]} holds no images ({endings}).")
    with reading(f"{flag} {sources[0]}"):
        return Field(ImageSeries(paths, raw, key), "asd"), paths


def _marked_field(flag: str, path: Path, arrays: dict[str, Any], name: str) -> Field | None:
    """The flats or darks of another scan's file. Its other frames show a sample."""
    kind = flag.removeprefix("--")
    is_nxtomo = nexus.find(arrays) == name
    scan = None if is_nxtomo else exchange.read(path, arrays, name)
    if not (is_nxtomo or scan):
        return None
    field = nexus.field(arrays, name, kind) if is_nxtomo else getattr(scan, kind)
    if field is None and (is_nxtomo or (scan and (scan.flats or scan.darks))):
        raise LpdError(f"it marks none of its frames as {kind}. Give {flag} another file")
    return field
