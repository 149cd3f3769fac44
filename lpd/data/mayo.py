"""CT slices from a slice store, split by patient, as densities: air 0, water 1."""

import logging
from pathlib import Path
from typing import Any

import numpy as np

from lpd.common.array_type import Array
from lpd.common.errors import LpdError, share, suggest
from lpd.common.words import listed
from lpd.data.base import say_split, thin_out
from lpd.data.simulated import SimulatedScans, dose_range
from lpd.data.slice_store import SliceStore
from lpd.data.synthetic.canvas import Canvas
from lpd.data.synthetic.objects import like_tissue
from lpd.physics.forward_models import ForwardModel
from lpd.physics.geometry import Geometry
from lpd.physics.noise import PoissonNoise

PAPER_TEST_PATIENT = "L286"
log = logging.getLogger(__name__)


class PatientSlices:
    """A slice store's slices, split by patient."""

    def __init__(
        self,
        path: str | Path,
        val_patients: Any,
        test_patients: Any,
        val_count: int | None = None,
        test_count: int | None = None,
    ) -> None:
        if not Path(path).is_file():
            raise LpdError(
                f"data.path={path} is not a file. Get the Mayo scans (the AAPM 2016 Low Dose CT "
                "Grand Challenge, or LDCT-and-Projection-data at The Cancer Imaging Archive), or "
                "use any CT scans.\nThen run: python -m lpd.prepare DOWNLOAD data/mayo.h5"
            )
        self.store = SliceStore(Path(path))
        self.patients = split_patients(list(self.store.counts), val_patients, test_patients)
        self.slices = {
            split: [(name, i) for name in names for i in range(self.store.counts[name])]
            for split, names in self.patients.items()
        }
        thin_out(self.slices, val_count, test_count)
        for split, names in self.patients.items():
            say_split(split, names, self.count(split), "slices")

    def count(self, split: str) -> int:
        return len(self.slices[split])

    def density(self, split: str, index: int) -> Array:
        hu = self.store.read(*self.slices[split][index])
        density: Array = np.maximum(hu.astype(np.float32) / 1000 + 1, 0)
        return density


class MayoData(SimulatedScans):
    """CT slices from the store that `lpd prepare` writes, as densities with water at 1.

    The noise is that of `photons` a cell, with water attenuating `mu` per mm. Every slice fills the
    geometry's image, whatever its own pixel spacing.

    With `crop`, training images are windows of the slices at their own resolution, turned and
    mirrored at random: small images that have the texture of large ones. `objects` is the share of
    training images that are synthetic: on patients alone, a network can grow unstable elsewhere.

    >>> data = lpd.MayoData(geometry, "data/mayo.h5", test_patients="L286")  # doctest: +SKIP
    """

    window = (0.8, 1.2)  # -200 to 200 HU
    no_training_data = (
        "No patient is left to train on. Add patients to the store, or name fewer in "
        "data.val_patients and data.test_patients."
    )

    def __init__(
        self,
        forward_model: ForwardModel | Geometry,
        path: str | Path = "data/mayo.h5",
        photons: float = 1e4,
        mu: float = 0.02,
        val_patients: Any = None,
        test_patients: Any = None,
        val_count: int | None = 4,
        test_count: int | None = None,
        crop: bool = False,
        objects: float = 0.0,
        train_photons: Any = None,
        **shared: Any,
    ) -> None:
        doses = dose_range("train_photons", train_photons)
        super().__init__(forward_model, PoissonNoise(photons, mu), train_range=doses, **shared)
        self.crop = crop
        self.objects = share("objects", objects)
        self.slices = PatientSlices(path, val_patients, test_patients, val_count, test_count)
        self.patients = self.slices.patients

    def training_image(self, rng: np.random.Generator, position: int) -> Array:
        if self.objects and rng.random() < self.objects:
            shape = self.scanner.geometry.image_shape
            return like_tissue(Canvas(rng, shape, rng.uniform(0.3, 0.5) * min(shape)))
        density = self.slices.density("train", self.shuffled(position))
        return self.resized(_random_window(density, self.shape, rng) if self.crop else density)

    def held_out_image(self, split: str, index: int) -> Array:
        return self.resized(self.slices.density(split, index))

    def count(self, split: str) -> int:
        return self.slices.count(split)

    def test_set_name(self) -> str:
        names = self.patients["test"]
        return f"{'patient' if len(names) == 1 else 'patients'} {listed(names, 4)}"

    def patient(self, index: int) -> str:
        return self.slices.slices["test"][index][0]

    def spacing(self, split: str, index: int) -> tuple[float, float]:
        """The patient's mm between rows and between columns, or the geometry's if not stored."""
        extent = self.slices.store.extents.get(self.slices.slices[split][index][0])
        if extent is None:
            pixel = self.scanner.geometry.pixel_size * self.refine
            return pixel, pixel
        return extent[0] / self.shape[0], extent[1] / self.shape[1]


def _random_window(image: Array, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    image = np.rot90(image if rng.random() < 0.5 else image.T, int(rng.integers(4)))
    # Central windows are likelier, since the corners of a slice are empty.
    top, left = (
        round(max(side - wanted, 0) * rng.triangular(0, 0.5, 1))
        for side, wanted in zip(image.shape, shape, strict=True)
    )
    return image[top : top + shape[0], left : left + shape[1]]


def split_patients(everyone: list[str], val: Any, test: Any) -> dict[str, list[str]]:
    """By default the test is L286 or else the last name, and validation the last name left."""
    val, test = _named("val_patients", val, everyone), _named("test_patients", test, everyone)
    if test is None:
        free = [name for name in everyone if name not in (val or [])]
        test = [PAPER_TEST_PATIENT] if PAPER_TEST_PATIENT in free else free[-1:]
        log.info("data.test_patients is not set: using %s", ", ".join(test))
    if val is None:
        free = [name for name in everyone if name not in test]
        val = free[-1:] if len(free) > 1 else []
    both = sorted(set(val) & set(test))
    if both:
        raise LpdError(
            f"data.val_patients and data.test_patients both name {', '.join(both)}. "
            "A patient can be in one split only."
        )
    train = [name for name in everyone if name not in val + test]
    return {"train": train, "val": val, "test": test}


def _named(key: str, given: Any, everyone: list[str]) -> list[str] | None:
    if given is None:
        return None
    # Hydra reads the name 007 as the number 7.
    numbered = {int(name): name for name in everyone if name.isdecimal()}
    wanted = given if isinstance(given, list) else [given]
    names = [str(n) if str(n) in everyone else numbered.get(n, str(n)) for n in wanted]
    for name in names:
        if name not in everyone:
            raise LpdError(
                f"data.{key} names {name}, who is not in the store. It holds "
                f"{listed(everyone, 20)}.{suggest(name, everyone)}"
            )
    return list(dict.fromkeys(names))
