"""One file a format. Each gives `Frames`, whose arrays are not read yet."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

from lpd.common.errors import LpdError
from lpd.io.arrays import require_numbers
from lpd.io.containers import open_arrays
from lpd.io.hdf5 import files_behind
from lpd.io.image_series import IMAGE_ENDINGS, ImageSeries, image_files
from lpd.io.limits import reading
from lpd.scans.readers import exchange, folder, helsinki, named, nexus
from lpd.scans.readers.frames import Field, Frames

# Each returns None for a file of another format.
_READERS = (helsinki.read, exchange.read, nexus.read)


def open_frames(
    source: Path, key: str | None, flats: Sequence[Path], darks: Sequence[Path], files: ExitStack
) -> Frames:
    flat_field, flat_files = _open_field("--flats", flats, files)
    dark_field, dark_files = _open_field("--darks", darks, files)
    if source.is_file():
        frames = _open_file(source, key, files)
    else:
        frames = folder.read(source, flat_files + dark_files)
    frames.flats, frames.darks = flat_field or frames.flats, dark_field or frames.darks
    frames.files += flat_files + dark_files
    if frames.flats:
        frames.kind = "counts"
    return frames


def _open_file(path: Path, key: str | None, files: ExitStack) -> Frames:
    with reading(path):
        arrays = open_arrays(path, files)
        name = (key is None and nexus.find(arrays)) or named.pick(arrays, key)
        require_numbers(arrays[name].dtype)
        if len(shape := arrays[name].shape) not in (2, 3):
            raise LpdError(f"it has shape {shape}; a sinogram has two axes, a stack three")
        found = (read(path, arrays, name) for read in _READERS)
        frames = next(filter(None, found), None) or named.read(path, arrays, name)
        used = [frames.data, *(field.frames for field in (frames.flats, frames.darks) if field)]
        frames.files += [path, *(behind for array in used for behind in files_behind(array))]
    return frames


def _open_field(
    flag: str, sources: Sequence[Path], files: ExitStack
) -> tuple[Field | None, list[Path]]:
    if not sources:
        return None, []
    if len(sources) == 1 and (path := sources[0]).is_file():
        with reading(path):
            if path.suffix.lower() == ".png":
                return Field(ImageSeries([path]), "asd"), [path]
            arrays = open_arrays(path, files)
            array = arrays[named.pick(arrays, None)]
            require_numbers(array.dtype)
        # An image file's pages are frames, however the views' file is laid out.
        is_pages = len(array.shape) == 3 and path.suffix.lower() in (".tif", ".tiff")
        return Field(array, "asd" if is_pages else None), [path]
    paths = [
        p for source in sources for p in ([source] if source.is_file() else image_files(source))
    ]
    if not paths:
        raise LpdError(f"{flag} {sources[0]} holds no images ({', '.join(IMAGE_ENDINGS)}).")
    with reading(f"{flag} {sources[0]}"):
        return Field(ImageSeries(paths), "asd"), paths
