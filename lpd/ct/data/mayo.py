"""CT slices from a slice store, split by patient, as densities: air 0, water 1."""

from pathlib import Path
from typing import Any

import numpy as np

from lpd.common.array_type import Array
from lpd.common.errors import LpdError, share
from lpd.common.words import listed
from lpd.core.forward_model import ForwardModel
from lpd.core.noise import PoissonNoise
from lpd.ct.data.patient_split import people, split_patients
from lpd.ct.data.simulated import SimulatedScans, dose_range
from lpd.ct.data.slice_store import SliceStore
from lpd.ct.data.synthetic.canvas import Canvas
from lpd.ct.data.synthetic.objects import like_tissue
from lpd.ct.geometry import Geometry
from lpd.data.splits import say_split, thin_out
from lpd.io.runs.marks import SplitMarks

_MARKS_A_PATIENT = 64


class PatientSlices:
    """A slice store's slices, split by patient."""

    def __init__(
        self,
        path: str | Path,
        val_patients: Any,
        test_patients: Any,
        val_count: int | None = None,
        test_count: int | None = None,
        weights_marks: SplitMarks | None = None,
    ) -> None:
        if not Path(path).is_file():
            raise LpdError(
                f"data.path={path} is not a file. Get the Mayo scans (the AAPM 2016 Low Dose CT "
                "Grand Challenge, or LDCT-and-Projection-data at The Cancer Imaging Archive), or "
                "use any CT scans.\nThen run: python -m lpd.prepare DOWNLOAD data/mayo.h5"
            )
        self.store = SliceStore(Path(path))
        self._marks = self.store.marks()
        self.person = people(self._marks)
        self.patients = split_patients(self._marks, val_patients, test_patients, weights_marks)
        self.slices = {
            split: [(name, i) for name in names for i in range(self.store.counts[name])]
            for split, names in self.patients.items()
        }
        thin_out(self.slices, val_count, test_count)
        for split, names in self.patients.items():
            say_split(split, names, self.count(split), "slices")

    def count(self, split: str) -> int:
        return len(self.slices[split])

    def marks(self, split: str, are_all: bool) -> set[str]:
        """Unless they `are_all`, enough of each patient's to know any large part of the series."""
        most = None if are_all else _MARKS_A_PATIENT
        by_patient = (
            sorted(self._marks[name], key=_headers_first) for name in self.patients[split]
        )
        return {mark for own in by_patient for mark in own[:most]}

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
        "data.val_patients and data.test_patients. Folders with one header are the same patient: "
        "if an anonymiser gave it to everybody, run lpd prepare with --ignore-headers."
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
        counts = val_count, test_count
        self.slices = PatientSlices(path, val_patients, test_patients, *counts, self.weights_marks)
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

    def test_facts(self) -> dict[str, Any]:
        return {"test_patients": self.patients["test"]}

    def test_set_name(self) -> str:
        names = self.patients["test"]
        return f"{'patient' if len(names) == 1 else 'patients'} {listed(names, 4)}"

    def patient(self, index: int) -> str:
        return self.slices.person[self.slices.slices["test"][index][0]]

    def marks(self, split: str, are_all: bool = False) -> set[str]:
        return self.slices.marks(split, are_all)

    def spacing(self, split: str, index: int) -> tuple[float, float]:
        """The patient's mm between rows and between columns, or the geometry's if not stored."""
        extent = self.slices.store.extents.get(self.slices.slices[split][index][0])
        if extent is None:
            pixel = self.scanner.geometry.pixel_size * self.refine
            return pixel, pixel
        return extent[0] / self.shape[0], extent[1] / self.shape[1]


def _headers_first(mark: str) -> tuple[int, str]:
    return len(mark), mark


def _random_window(image: Array, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    image = np.rot90(image if rng.random() < 0.5 else image.T, int(rng.integers(4)))
    # Central windows are likelier, since the corners of a slice are empty.
    top, left = (
        round(max(side - wanted, 0) * rng.triangular(0, 0.5, 1))
        for side, wanted in zip(image.shape, shape, strict=True)
    )
    return image[top : top + shape[0], left : left + shape[1]]
