"""Every dataset that an HDF5 file leads to, through soft and external links too."""

import os
from collections import Counter, defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import h5py
import hdf5plugin  # noqa: F401  (teaches HDF5 to read Blosc, LZ4, bitshuffle and Zstandard)
import numpy as np

from lpd.common.errors import LpdError

_MAX_NAMES, _DEEPEST = 100_000, 20
_MAX_ALIASES = 8  # of a group. Groups of links to groups of links have endless names.


class BrokenLink:
    """Harmless until somebody needs what it points to."""

    def __init__(self, name: str, link: Any) -> None:
        target = getattr(link, "filename", None) or getattr(link, "path", "something")
        self.problem = (
            f"{name} links to {target}, which is missing. Put it where the link expects it"
        )

    def __getattr__(self, name: str) -> Any:
        if name in ("shape", "dtype", "ndim"):
            raise LpdError(self.problem)
        raise AttributeError(name)


def open_hdf5(path: Path) -> h5py.File:
    access = h5py.h5p.create(h5py.h5p.FILE_ACCESS)
    # HDF5's buffers would read whole chunks and 64 KiB blocks for the few rows of one slab.
    access.set_sieve_buf_size(0)
    access.set_cache(0, 0, 0, 0.0)
    return h5py.File(h5py.h5f.open(os.fsencode(path), h5py.h5f.ACC_RDONLY, access))


def datasets(file: h5py.File) -> dict[str, Any]:
    found: dict[str, Any] = {}
    visits: Counter[h5py.Group] = Counter()

    def visit(group: h5py.Group, prefix: str, above: tuple[h5py.Group, ...]) -> None:
        visits[group] += 1
        if visits[group] > _MAX_ALIASES:
            return
        for name in group:
            if len(found) + len(visits) > _MAX_NAMES:
                raise LpdError(f"it holds over {_MAX_NAMES} names")
            try:
                item = group[name]
            except (KeyError, OSError, RuntimeError):
                found[f"{prefix}{name}"] = BrokenLink(
                    f"{prefix}{name}", group.get(name, getlink=True)
                )
                continue
            if isinstance(item, h5py.Dataset) and item.shape is not None:
                found[f"{prefix}{name}"] = item
            elif isinstance(item, h5py.Group) and item not in above and len(above) < _DEEPEST:
                visit(item, f"{prefix}{name}/", (*above, item))

    visit(file, "", (file,))
    return found


def files_behind(array: Any, depth: int = 0) -> list[Path]:
    """A virtual dataset reads as zeros where a part is missing, so that is an error here."""
    if not isinstance(array, h5py.Dataset):
        return []
    holder = Path(array.file.filename)
    if depth > _DEEPEST:
        raise LpdError(f"{array.name} is mapped from itself")
    parts = defaultdict(list)
    for source in array.virtual_sources() if array.is_virtual else ():
        if "%" not in source.file_name:  # Such a pattern stands for as many files as there are.
            parts[source.file_name].append(source)
    paths, deeper = [holder], []
    for name, sources in sorted(parts.items()):
        path = holder if name == "." else holder.parent / name
        path = path if path.exists() else holder.parent / path.name
        if not path.exists():
            raise LpdError(f"{array.name} is stored in {path}, which is missing. Put it there")
        deeper += _files_behind_part(array.name, path, sources, depth)
        if name != ".":
            paths.append(path)
    return [*paths, *sorted(set(deeper) - set(paths))]


def _files_behind_part(name: str, path: Path, sources: list[Any], depth: int) -> list[Path]:
    try:
        file = open_hdf5(path)
    except OSError as error:
        raise LpdError(f"{name} is stored in {path}, which is damaged. Copy it again") from error
    with file:
        paths = []
        for source in sources:
            part = file.get(source.dset_name)
            if not isinstance(part, h5py.Dataset):
                raise LpdError(f"{name} is mapped from {source.dset_name}, which {path} lacks")
            if _lacks_values(part, source):
                raise LpdError(
                    f"{name} is mapped from more than {source.dset_name} in {path} holds: it has "
                    f"shape {part.shape}"
                )
            paths += files_behind(part, depth + 1)
    return paths


def _lacks_values(part: h5py.Dataset, source: Any) -> bool:
    try:
        if source.src_space.get_select_type() == h5py.h5s.SEL_ALL:
            return bool(part.size < source.vspace.get_select_npoints())
        _, last = source.src_space.get_select_bounds()
    except (RuntimeError, ValueError):  # A selection without an end takes what there is.
        return False
    ends = zip(last, part.shape, strict=False)
    return any(size <= end < h5py.h5s.UNLIMITED - 1 for end, size in ends)


def files_holding(arrays: Iterable[Any]) -> list[Path]:
    """The files that these arrays' links and mappings lead to, whether or not they exist."""
    paths: set[Path] = set()
    for array in arrays:
        if not isinstance(array, h5py.Dataset):
            continue
        holder = Path(array.file.filename)
        names = [name for name, _, _ in array.external or ()]
        if array.is_virtual:
            names += [source.file_name for source in array.virtual_sources()]
        paths |= {holder, *(holder.parent / name for name in names if name != ".")}
    return sorted(paths)


def reads_whole_frames(array: Any) -> bool:
    """Whether a few rows cost as much as the compressed chunks that hold them."""
    if not isinstance(array, h5py.Dataset):
        return bool(getattr(array, "reads_whole_frames", False))
    return array.is_virtual or array.id.get_create_plist().get_nfilters() > 0


def text(value: Any) -> str:
    value = np.ravel(value)[0] if np.size(value) else ""
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()


def attribute(array: Any, name: str) -> str | None:
    value = getattr(array, "attrs", {}).get(name)
    return None if value is None else text(value).lower()
