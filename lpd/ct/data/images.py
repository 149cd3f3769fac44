"""A folder of the user's own images, from which measurements are simulated."""

import logging
import re
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from lpd.common.array_type import Array
from lpd.common.errors import LpdError
from lpd.core.forward_model import ForwardModel
from lpd.ct.data.adjoining import are_adjoining
from lpd.ct.data.simulated import SimulatedScans, noise_and_range, value_range
from lpd.ct.geometry import MAX_IMAGE_SIDE, Geometry
from lpd.data.splits import SPLITS, evenly_spaced, marked, say_split, split_in_order, thin_out
from lpd.io.reading.image_series import IMAGE_ENDINGS, in_natural_order, open_image
from lpd.io.reading.limits import check_stack, reading
from lpd.io.runs.marks import image_marks

Page = tuple[Path, tuple[int, ...]]  # a file, and which of its pages
_SPLIT_NAMES = {"train": r"train(ing)?", "val": r"val(id|idation)?", "test": r"test(ing)?"}
log = logging.getLogger(__name__)


class ImagesData(SimulatedScans):
    """A folder of PNG, TIFF or `.npy` images, resampled to the geometry and measured with `noise`,
    which is gaussian or poisson.

    `range` is mapped to 0 and 1. Each subfolder or stack stays in one split, and so do numbered
    files that are the slices of one volume.

    >>> data = lpd.ImagesData(geometry, "images", range=(0, 255))  # doctest: +SKIP
    """

    window = (0.0, 1.0)
    no_training_data = (
        "No image is left to train on. Add some, or lower data.val_share and data.test_share."
    )

    def __init__(
        self,
        forward_model: ForwardModel | Geometry,
        path: str | Path | None = None,
        noise: str = "gaussian",
        noise_level: float = 0.05,
        photons: float = 1e4,
        mu: float = 0.02,
        range: Any = None,
        val_share: float = 0.1,
        test_share: float = 0.1,
        val_count: int | None = 32,
        test_count: int | None = None,
        train_noise_level: Any = None,
        train_photons: Any = None,
        **shared: Any,
    ) -> None:
        model, doses = noise_and_range(
            noise, noise_level, photons, mu, train_noise_level, train_photons
        )
        super().__init__(forward_model, model, train_range=doses, **shared)
        if path is None or not Path(path).is_dir():
            raise LpdError(
                f"data.path={path} is not a folder. Name one with PNG, TIFF or .npy images."
            )
        groups, self.sources = _groups(Path(path))
        names = _split(groups, val_share, test_share)
        self.pages = {
            split: [page for name in names[split] for page in groups[name]] for split in SPLITS
        }
        thin_out(self.pages, val_count, test_count)
        for split in SPLITS:
            say_split(split, names[split], self.count(split), "images")
        self.low, self.high = self._range(range)
        log.info("Values from %g to %g become 0 to 1; data.range sets them.", self.low, self.high)

    def count(self, split: str) -> int:
        return len(self.pages[split])

    def test_set_name(self) -> str:
        return "held-out images"

    def patient(self, index: int) -> str:
        return self.sources[self.pages["test"][index]]

    def marks(self, split: str, are_all: bool = False) -> set[str]:
        return image_marks(map(_read, marked(self.pages[split], are_all)))

    def training_image(self, rng: np.random.Generator, position: int) -> Array:
        return self.held_out_image("train", self.shuffled(position))

    def held_out_image(self, split: str, index: int) -> Array:
        image = (_read(self.pages[split][index]) - self.low) / (self.high - self.low)
        # Padded to the geometry's proportions, so that nothing is stretched.
        zoom = max(side / wanted for side, wanted in zip(image.shape, self.shape, strict=True))
        extra = [round(zoom * n) - side for n, side in zip(self.shape, image.shape, strict=True)]
        return self.resized(np.pad(image, [(n // 2, n - n // 2) for n in extra]))

    def _range(self, given: Any) -> tuple[float, float]:
        if given is not None:
            return value_range(given)
        pages = self.pages["train"] or self.pages["test"]
        images = (_read(pages[i]) for i in evenly_spaced(len(pages), 64))
        ends = np.array([(image.min(), image.max()) for image in images])
        low, high = min(float(ends.min()), 0.0), float(ends.max())
        if not high > ends.min():
            raise LpdError(
                f"The images, such as {pages[0][0]}, are blank: every value is {high:g}."
            )
        if np.percentile(np.ptp(ends, axis=1), 25) < (high - low) / 100:
            log.warning("Many images span under 1% of the range of others. Do their types differ?")
        return low, high


def _groups(root: Path) -> tuple[dict[str, list[Page]], dict[Page, str]]:
    """The pages that must stay in one split, by name; and each page's subfolder or stack."""
    found = [p.relative_to(root) for p in root.rglob("*") if p.suffix.lower() in IMAGE_ENDINGS]
    files = [p for p in found if not any(part.startswith((".", "__MACOSX")) for part in p.parts)]
    if not files:
        raise LpdError(f"data.path={root} holds no images ({', '.join(IMAGE_ENDINGS)}).")
    # Folders that hold nothing but another folder are passed through.
    while len({p.parts[0] for p in files}) == 1 and (root / files[0].parts[0]).is_dir():
        top = files[0].parts[0]
        root = root / top
        files = [p.relative_to(top) for p in files]
    groups: dict[str, list[Page]] = defaultdict(list)
    sources: dict[Page, str] = {}
    files = in_natural_order(files)
    series = _series_of_slices(root, files)
    for file in files:
        shape = open_image(root / file).shape
        with reading(root / file):
            if len(shape) not in (2, 3) or min(shape[-2:]) < 5:
                raise LpdError(f"it has shape {shape}, not (rows, columns) or a stack of those")
            check_stack((1, *shape)[-3:], MAX_IMAGE_SIDE)
        pages = [(root / file, page) for page in np.ndindex(shape[:-2])]
        *folders, name = series.get(file, file).parts
        groups[folders[0] if folders else name] += pages
        stack = name if len(shape) == 3 or file in series else ""
        sources |= dict.fromkeys(pages, next(iter(_below_split(folders)), stack))
    if len(groups) == 1:  # One stack is all there is, so its slices have to be split.
        ((name, pages),) = groups.items()
        return {f"{name}[{i}]": [page] for i, page in enumerate(pages)}, sources
    return groups, sources


def _below_split(folders: list[str]) -> list[str]:
    is_a_split = folders and re.fullmatch("|".join(_SPLIT_NAMES.values()), folders[0].lower())
    return folders[1:] if is_a_split else folders


def _series_of_slices(root: Path, files: list[Path]) -> dict[Path, Path]:
    """The files that are numbered slices of one volume, each with its name less that number."""
    numbered = defaultdict(list)
    for file in files:
        if not _below_split(list(file.parts[:-1])) and len(open_image(root / file).shape) == 2:
            numbered[file.with_stem(re.sub(r"\d+(?=\D*$)", "#", file.stem))].append(file)

    def adjoin(members: list[Path]) -> bool:
        return are_adjoining(lambda at: _read((root / members[at], ())), len(members))

    return {file: name for name, members in numbered.items() if adjoin(members) for file in members}


def _split(
    groups: dict[str, list[Page]], val_share: float, test_share: float
) -> dict[str, list[str]]:
    """By the subfolders' names if they are all train, val or test, and otherwise in order."""
    named = {
        split: [name for name in groups if re.fullmatch(pattern, name.lower())]
        for split, pattern in _SPLIT_NAMES.items()
    }
    if named["train"] and sum(map(len, named.values())) == len(groups):
        return named
    return split_in_order(list(groups), val_share, test_share)


def _read(page: Page) -> Array:
    path, index = page
    image = open_image(path, greys_colour=True)
    with reading(path):
        values = np.asarray(image[index or ...], np.float32)
        if not np.isfinite(values).all():
            raise LpdError("it holds NaN or infinity. Replace them, or remove the file")
    return values
