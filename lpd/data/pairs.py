"""Measured sinograms with reference images."""

import logging
import math
import re
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import torch

from lpd.common.array_type import Array
from lpd.common.errors import LpdError, finite_number, one_of
from lpd.data import pair_check
from lpd.data.base import (
    SPLITS,
    BatchStream,
    as_forward_model,
    evenly_spaced,
    require_line_integrals,
    say_split,
    split_in_order,
    thinned,
)
from lpd.data.batch import Batch, ImagesAndSinograms
from lpd.io.reading.arrays import require_numbers
from lpd.io.reading.containers import open_arrays
from lpd.io.reading.image_series import image_files, open_image
from lpd.io.reading.limits import reading
from lpd.physics.forward_models import ForwardModel
from lpd.physics.geometry import Geometry

log = logging.getLogger(__name__)


class Place(Protocol):
    """Where one array of a pair is stored."""

    def read(self) -> Array: ...


class InFile:
    def __init__(self, path: Path, key: str, index: int) -> None:
        self.path, self.key, self.index = path, key, index

    def read(self) -> Array:
        with reading(self.path), ExitStack() as files:
            return _finite(open_arrays(self.path, files)[self.key][self.index], f"{self}")

    def __str__(self) -> str:
        return f"{self.key}[{self.index}]"


class _OwnFile:
    def __init__(self, path: Path) -> None:
        self.path = path

    def read(self) -> Array:
        image = open_image(self.path)
        with reading(self.path):
            return _finite(image[...], "it")

    def __str__(self) -> str:
        return self.path.name


Pair = tuple[Place, Place]  # image, sinogram


class StoredPairs(BatchStream):
    no_training_data = (
        "No pair is left to train on. Add some, or lower data.val_share and data.test_share."
    )

    def __init__(
        self,
        forward_model: ForwardModel | Geometry,
        pairs: dict[str, list[Pair]],
        turn: str,
        scale: float,
        **shared: Any,
    ) -> None:
        super().__init__(forward_model, **shared)
        self.op = as_forward_model(forward_model)
        self.pairs = pairs
        self.turn = one_of("turn", turn, pair_check.TURNS)
        self.scale = finite_number("scale", scale)

    def count(self, split: str) -> int:
        return len(self.pairs[split])

    def training_batch(self, rank: int, ranks: int, number: int) -> Batch:
        return self.held_out_batch(
            "train", list(map(self.shuffled, self.positions(rank, ranks, number)))
        )

    def held_out_batch(self, split: str, indices: Sequence[int]) -> Batch:
        images, sinograms = zip(*(self._read(self.pairs[split][i]) for i in indices), strict=True)
        return Batch(torch.from_numpy(np.stack(images)), torch.from_numpy(np.stack(sinograms)))

    def test_set_name(self) -> str:
        return "held-out pairs"

    def measured(self, batch: Batch) -> ImagesAndSinograms:
        return ImagesAndSinograms(batch.truth, batch.measurement)

    def _read(self, pair: Pair) -> tuple[Array, Array]:
        image, sinogram = pair[0].read(), pair[1].read()
        image = pair_check.TURNS[self.turn](image) if image.ndim == 2 else image
        g = self.op.geometry
        if (image.shape, sinogram.shape) != (g.image_shape, g.sinogram_shape):
            is_swapped = sinogram.shape[::-1] == g.sinogram_shape != sinogram.shape
            raise LpdError(
                f"{pair[0]} has shape {image.shape} and {pair[1]} {sinogram.shape}, but the "
                f"geometry has images of {g.image_shape} and sinograms of {g.sinogram_shape}. "
                + (
                    "Store sinograms transposed, as (angles, cells)."
                    if is_swapped
                    else "Describe the scanner with geometry.file=YAML or geometry.*."
                )
            )
        return image, sinogram * np.float32(self.scale)


class PairsData(StoredPairs):
    """Measured sinograms `(n, angles, cells)` with their reference images `(n, rows, columns)`.

    `path` is a file with `sinogram` and `image`, or a folder with subfolders of those names.

    With `image_path`, the two name a folder each. `turn` orients the images, and `scale` multiplies
    the sinograms; the check at the start names the values that make them fit.

    >>> data = lpd.PairsData(geometry, "pairs.h5")  # doctest: +SKIP
    """

    def __init__(
        self,
        forward_model: ForwardModel | Geometry,
        path: str | Path | None = None,
        image_path: str | Path | None = None,
        turn: str = "none",
        scale: float = 1.0,
        check: bool = True,
        val_share: float = 0.1,
        test_share: float = 0.1,
        val_count: int | None = 32,
        test_count: int | None = None,
        **shared: Any,
    ) -> None:
        require_line_integrals(forward_model, "pairs")
        if path is None or not Path(path).exists():
            raise LpdError(
                f"data.path={path} does not exist. Name an HDF5 file with `sinogram` and `image`, "
                "or a folder with subfolders of those names."
            )
        found = (
            _in_file(Path(path)) if Path(path).is_file() else _in_folders(Path(path), image_path)
        )
        pairs = split_in_order(found, val_share, test_share)
        ends = {
            s: [f"{in_split[0][0]} to {in_split[-1][0]}"] if in_split else []
            for s, in_split in pairs.items()
        }
        thinned(pairs, val_count, test_count)
        super().__init__(forward_model, pairs, turn, scale, **shared)
        for split in SPLITS:
            say_split(split, ends[split], self.count(split), "pairs")
        split = next(split for split in SPLITS if self.count(split))
        images, sinograms, *_ = self.held_out_batch(split, evenly_spaced(self.count(split), 4))
        if check:
            pair_check.require_fit(images, sinograms, self.op.geometry, self.turn, self.scale)
        self.unit = round_unit(float(np.percentile(images.abs(), 99)))


def round_unit(value: float) -> float:
    """One where the images are already near that, so that weights transfer as they are."""
    return 1.0 if 0.3 < value < 3 or not 0 < value < math.inf else float(f"{value:.2g}")


def _finite(values: Any, what: str) -> Array:
    array = np.asarray(values, np.float32)
    if not np.isfinite(array).all():
        raise LpdError(f"{what} holds NaN or infinity. Replace them, or remove that pair")
    return array


def _in_file(path: Path) -> list[Pair]:
    with reading(path), ExitStack() as files:
        arrays = open_arrays(path, files)
        missing = [key for key in ("sinogram", "image") if key not in arrays]
        if missing:
            held = ", ".join(list(arrays)[:20]) or "one array"
            raise LpdError(
                f"it needs the datasets `sinogram` and `image`, but has no {missing[0]}. "
                f"It holds {held}"
            )
        shapes = arrays["sinogram"].shape, arrays["image"].shape
        for key in ("sinogram", "image"):
            require_numbers(arrays[key].dtype)
        if (
            any(len(shape) != 3 for shape in shapes)
            or not 0 < shapes[0][0] == shapes[1][0] <= 10**7
        ):
            raise LpdError(
                f"sinogram has shape {shapes[0]} and image {shapes[1]}, not (n, angles, cells) and "
                "(n, rows, columns) with one n"
            )
    return [(InFile(path, "image", i), InFile(path, "sinogram", i)) for i in range(shapes[0][0])]


def _in_folders(path: Path, image_path: str | Path | None) -> list[Pair]:
    folders = (
        [Path(image_path), path]
        if image_path
        else [_subfolder(path, n) for n in ("image", "sinogram")]
    )
    for folder in folders:
        if not folder.is_dir() or not image_files(folder):
            raise LpdError(f"{folder} is not a folder of PNG, TIFF or .npy files.")
    images, sinograms = map(image_files, folders)

    def keyed(paths: list[Path], by_number: bool) -> dict[Any, Path]:
        return {
            tuple(map(int, re.findall(r"\d+", p.stem))) if by_number else p.stem: p for p in paths
        }

    for by_number in (False, True):
        left, right = keyed(images, by_number), keyed(sinograms, by_number)
        if left.keys() == right.keys() and len(left) == len(images) == len(sinograms):
            return [(_OwnFile(left[key]), _OwnFile(right[key])) for key in left]
    alone = [path for key, path in (left | right).items() if key not in left or key not in right]
    raise LpdError(
        f"{(alone or images)[0]} has no partner of its own: {len(images)} images, {len(sinograms)} "
        "sinograms. The two files of a pair must share their name or their number."
    )


def _subfolder(path: Path, name: str) -> Path:
    for folder in sorted(path.iterdir()):
        if folder.is_dir() and folder.name.lower() in (name, f"{name}s"):
            return folder
    raise LpdError(
        f"data.path={path} has no subfolder {name}. Give it `sinogram` and `image`, or name the "
        "sinograms' folder with data.path and the images' with data.image_path."
    )
