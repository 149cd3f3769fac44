"""fastMRI's files: measured k-space, masked afresh, and scored as fastMRI does."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
import torch
from torch import Tensor

from lpd.common.errors import LpdError, whole_number
from lpd.core.batch import Batch, middle
from lpd.data.splits import SPLITS, file_name, marked, say_split, split_files, thin_out
from lpd.data.stream import BatchStream
from lpd.io.reading.limits import reading
from lpd.io.runs.marks import image_marks
from lpd.mri.coils import blurred_images, coil_maps
from lpd.mri.masks import ColumnMasks
from lpd.mri.operator import MRI, to_images, to_kspace
from lpd.scores.image import ssim

log = logging.getLogger(__name__)


class _Scan(NamedTuple):
    file: Path
    truth: str  # the dataset's name
    slices: int
    patient: str


def fastmri_files(path: Any) -> list[Path]:
    folder = Path(path).expanduser()
    files = sorted(folder.glob("[!.]*")) if folder.is_dir() else [folder]
    return [file for file in files if file.suffix.lower() == ".h5" and file.is_file()]


class FastMRIData(BatchStream):
    """A folder of fastMRI's files, with one coil or many, for a model of an `lpd.MRI`.

    The other arguments are as for `MRIData`. Each file keeps its own size and coils, and a
    patient's files go into one split. The test takes every slice, unless `test_count` is given.

    >>> lpd.FastMRIData(lpd.MRI((320, 320)), "multicoil_val")  # doctest: +SKIP
    """

    window = (0.0, 1.2)
    has_one_geometry = False

    def __init__(
        self,
        forward_model: MRI,
        path: str | Path,
        acceleration: float = 4,
        mask: str = "random",
        val_patients: Any = None,
        test_patients: Any = None,
        val_count: int | None = 16,
        test_count: int | None = None,
        **shared: Any,
    ) -> None:
        if not isinstance(forward_model, MRI):
            raise LpdError("fastMRI's files need forward_model=mri, or an lpd.MRI.")
        super().__init__(forward_model, **shared)
        self.masks = ColumnMasks(acceleration, mask)
        scans = {file: _scan(file) for file in fastmri_files(path)}
        if not scans:
            raise LpdError(f"path {path} holds none of fastMRI's .h5 files.")
        named = {"val": val_patients, "test": test_patients}
        self.slices = {}
        for split, files in split_files([*scans], named, lambda f: scans[f].patient).items():
            self.slices[split] = [(scans[f], n) for f in files for n in range(scans[f].slices)]
            say_split(split, list(map(file_name, files)), len(self.slices[split]), "slices")
        self.is_whole = test_count is None or whole_number("test_count", test_count) >= self.count(
            "test"
        )
        thin_out(self.slices, val_count, test_count)
        self.tops: dict[Path, tuple[float, float]] = {}
        self.errors: dict[Path, dict[int, list[float]]] = defaultdict(dict)

    def count(self, split: str) -> int:
        return len(self.slices[split])

    def test_set_name(self) -> str:
        return "fastMRI's held-out files"

    def patient(self, index: int) -> str:
        patient = self.slices["test"][index][0].patient
        return next(file_name(s.file) for s, _ in self.slices["test"] if s.patient == patient)

    def marks(self, split: str, are_all: bool = False) -> set[str]:
        slices = marked(self.slices[split], are_all)
        return image_marks(_read(scan, scan.truth, number).numpy() for scan, number in slices)

    def training_batch(self, rank: int, ranks: int, number: int) -> Any:
        """All of one file, since files differ in shape."""
        position = self.positions(rank, ranks, number)[0]
        scan, first = self.slices["train"][self.shuffled(position // self.batch_size)]
        rng = np.random.default_rng([9, self.seed, position])
        numbers = [first, *rng.integers(scan.slices, size=self.batch_size - 1).tolist()]
        return self._samples(scan, numbers, rng)

    def held_out_batch(self, split: str, indices: Sequence[int]) -> Any:
        """A file's slices share a mask."""
        scan, number = self.slices[split][indices[0]]
        rng = np.random.default_rng([10, SPLITS.index(split), *file_name(scan.file).encode()])
        return self._samples(scan, [number], rng)

    def _samples(self, scan: _Scan, numbers: list[int], rng: np.random.Generator) -> Any:
        unit = self._tops(scan)[0]
        truth = torch.stack([_read(scan, scan.truth, n) for n in numbers]).float() / unit
        kspace = torch.stack([_kspace(scan, n, truth.shape[1]) for n in numbers]) / unit
        mask = torch.stack([self.masks.draw(rng, kspace.shape[-1]) for _ in numbers])
        measured = kspace * mask
        maps = coil_maps(measured) if kspace.shape[1] > 1 else torch.ones_like(kspace)
        return {"image": truth, "measurement": measured.squeeze(1), "mask": mask, "maps": maps}

    def on_after_batch_transfer(self, batch: Any, dataloader_idx: int) -> Batch:
        op = MRI(batch["maps"].shape[-2:]).given(mask=batch["mask"], maps=batch["maps"])
        return Batch(batch["image"], batch["measurement"], op, is_cropped=True)

    def _tops(self, scan: _Scan) -> tuple[float, float]:
        """The file's unit, from k-space that every mask measures; and the truth's top value."""
        if scan.file not in self.tops:
            truth = _read(scan, scan.truth, slice(None))
            kspace = _kspace(scan, scan.slices // 2, truth.shape[1])
            images = blurred_images(kspace * self.masks.centre(kspace.shape[-1]))
            unit = float(torch.linalg.vector_norm(images, dim=0).quantile(0.99)) or 1.0
            self.tops[scan.file] = unit, float(truth.max()) / unit
        return self.tops[scan.file]

    def note_test_image(self, index: int, image: Tensor, truth: Tensor) -> None:
        scan, number = self.slices["test"][index]
        image, truth = (middle(each, (truth.shape[-1],) * 2).double() for each in (image, truth))
        likeness = ssim(image, truth, self._tops(scan)[1])
        sizes = (image - truth).square().mean(), truth.square().mean(), likeness
        self.errors[scan.file][number] = list(map(float, sizes))

    def test_facts(self) -> dict[str, Any]:
        """fastMRI scores each volume whole, in the range of its top value."""
        if not self.is_whole or not 0 < sum(map(len, self.errors.values())) == self.count("test"):
            return {}
        error, power, likeness = np.transpose(
            [np.mean([*e.values()], 0) for e in self.errors.values()]
        )
        tops = np.array([self.tops[file][1] for file in self.errors])
        scores = {"psnr": 10 * np.log10(tops**2 / error), "ssim": likeness, "nmse": error / power}
        facts = {f"fastmri_{name}": float(values.mean()) for name, values in scores.items()}
        log.info("By fastMRI's scores: PSNR %.2f dB, SSIM %.4f, NMSE %.4f", *facts.values())
        return facts


def _scan(path: Path) -> _Scan:
    with reading(path), h5py.File(path) as file:
        kspace = file.get("kspace")
        if (
            not isinstance(kspace, h5py.Dataset)
            or kspace.dtype.kind != "c"
            or kspace.ndim not in (3, 4)
        ):
            raise LpdError("it has no complex kspace of (slices, coils, rows, columns)")
        name = "reconstruction_rss" if kspace.ndim == 4 else "reconstruction_esc"
        if name not in file:
            raise LpdError(
                f"it has no {name}, as fastMRI's test files have none, so it can neither train nor "
                "score. Use the train or val files"
            )
        shape = file[name].shape
        if (
            len(shape) != 3
            or shape[0] != len(kspace)
            or np.greater(shape[1:], kspace.shape[-2:]).any()
        ):
            raise LpdError(f"its {name} of {shape} is no crop of its kspace of {kspace.shape}")
        return _Scan(path, name, len(kspace), str(file.attrs.get("patient_id") or path.name))


def _read(scan: _Scan, name: str, index: int | slice) -> Tensor:
    with reading(scan.file), h5py.File(scan.file) as file:
        values = torch.from_numpy(file[name][index])
        if not values.isfinite().all():
            raise LpdError(f"its {name} holds NaN or infinity")
    return values


def _kspace(scan: _Scan, number: int, rows: int) -> Tensor:
    """`(coils, rows, columns)`. Each column is read out whole, so its surplus can be cut off."""
    stored = _read(scan, "kspace", number).to(torch.cfloat)
    images = to_images(stored.reshape(-1, *stored.shape[-2:]))
    kspace = to_kspace(middle(images, (rows, images.shape[-1])))
    return kspace * (stored != 0).flatten(0, -2).any(0)  # Empty columns stay empty.
