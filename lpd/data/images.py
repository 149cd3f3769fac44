"""A folder of the user's own images, from which measurements are simulated."""

import logging
import re
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from lpd.common.array_type import Array
from lpd.common.errors import LpdError
from lpd.data.base import SPLITS, evenly_spaced, say_split, split_in_order, thin_out
from lpd.data.simulated import SimulatedScans, noise_and_range, value_range
from lpd.io.reading.image_series import IMAGE_ENDINGS, in_natural_order, open_image
from lpd.io.reading.limits import check_stack, reading
from lpd.physics.forward_models import ForwardModel
from lpd.physics.geometry import MAX_IMAGE_SIDE, Geometry

Page = tuple[Path, tuple[int, ...]]  # a file, and which of its pages
_SPLIT_NAMES = {"train": r"train(ing)?", "val": r"val(id|idation)?", "test": r"test(ing)?"}
log = logging.getLogger(__name__)


class ImagesData(SimulatedScans):
    """A folder of PNG, TIFF or `.npy` images, resampled to the geometry and measured with `noise`,
    which is gaussian or poisson.

    `range` is mapped to 0 and 1. Each subfolder or stack stays in one split.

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
        groups = _groups(Path(path))
        names = _split(groups, val_share, test_share)
        self.pages = {
            split: [page for name in names[split] for page in groups[name]] for split in SPLITS
        }
        self.folders = {page: name for name in names["test"] for page in groups[name]}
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
        """The image's stack or subfolder, unless that is the folder of all test images."""
        page = self.pages["test"][index]
        path, place_in_stack = page
        folder = self.folders[page]
        is_of_the_only_stack = "[" in folder
        if is_of_the_only_stack or re.fullmatch(_SPLIT_NAMES["test"], folder.lower()):
            return path.name if place_in_stack else ""
        return folder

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


def _groups(root: Path) -> dict[str, list[Page]]:
    """The pages that must stay in one split, by the name of their subfolder or file."""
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
    for file in in_natural_order(files):
        shape = open_image(root / file).shape
        with reading(root / file):
            if len(shape) not in (2, 3) or min(shape[-2:]) < 5:
                raise LpdError(f"it has shape {shape}, not (rows, columns) or a stack of those")
            check_stack((1, *shape)[-3:], MAX_IMAGE_SIDE)
        groups[file.parts[0]] += [(root / file, page) for page in np.ndindex(shape[:-2])]
    if len(groups) == 1:  # One stack is all there is, so its slices have to be split.
        ((name, pages),) = groups.items()
        return {f"{name}[{i}]": [page] for i, page in enumerate(pages)}
    return groups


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
