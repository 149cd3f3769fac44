"""LoDoPaB-CT (Leuschner, Schmidt and Otero Baguer, doi:10.5281/zenodo.3384092), read in place."""

import logging
import math
import re
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from lpd.common.errors import LpdError
from lpd.core.forward_model import ForwardModel
from lpd.ct.data.pair_files import InFile, Pair
from lpd.ct.data.pairs import StoredPairs
from lpd.ct.forward_models import as_forward_model, require_line_integrals
from lpd.ct.geometry import Geometry, ParallelBeam
from lpd.data.splits import say_split
from lpd.io.reading.containers import open_arrays
from lpd.io.reading.limits import reading

GEOMETRY = ParallelBeam((362, 362), 260 / 362, 1000, 513, 260 * math.sqrt(2) / 513)
_SPLITS = {"train": ("train", 35820), "val": ("validation", 3522), "test": ("test", 3553)}
_PER_FILE = 128
log = logging.getLogger(__name__)


class LodopabData(StoredPairs):
    """The LoDoPaB-CT benchmark, with its own geometry: images of 362x362 from 1000 views of 513
    cells.

    `path` is the unpacked download, or any part of it.

    >>> data = lpd.LodopabData(path="data/lodopab")  # doctest: +SKIP
    """

    window = (0.0, 0.6)
    no_training_data = (
        "The download has no training pairs. Add them, or test a model with train=false."
    )

    def __init__(
        self,
        forward_model: ForwardModel | Geometry = GEOMETRY,
        path: str | Path | None = None,
        val_count: int | None = 32,
        test_count: int | None = None,
        **shared: Any,
    ) -> None:
        require_line_integrals(forward_model, "lodopab")
        _require_stored_geometry(as_forward_model(forward_model).geometry)
        files = {file.name: file for file in Path(path).rglob("*.hdf5")} if path else {}
        pairs = {split: _pairs(files, *_SPLITS[split]) for split in _SPLITS}
        if not any(pairs.values()):
            raise LpdError(
                f"data.path={path} holds no ground_truth_*.hdf5 with its observation_*.hdf5. "
                "Download LoDoPaB-CT from doi:10.5281/zenodo.3384092, and unzip it there."
            )
        found = {split: len(given) for split, given in pairs.items()}
        # Images are stored as [x, y], and lengths are metres.
        super().__init__(forward_model, pairs, "rot90", 1000.0, val_count, test_count, **shared)
        for split, (_, total) in _SPLITS.items():
            say_split(split, [f"{found[split]:,} of {total:,} are here"], self.count(split), "used")
        if any(found[split] < total for split, (_, total) in _SPLITS.items()):
            log.warning("This is a partial download, so its scores are not the benchmark's.")

    def test_set_name(self) -> str:
        return "LoDoPaB-CT's test split"


def _require_stored_geometry(geometry: Geometry) -> None:
    given = geometry.to_dict()
    for key, stored in GEOMETRY.to_dict().items():
        is_near = isinstance(stored, float) and math.isclose(given[key], stored, rel_tol=1e-4)
        if given[key] != stored and not is_near:
            raise LpdError(
                f"data=lodopab is stored with {key} {stored}. Leave geometry.* "
                "and data.downscale as they are."
            )


def _pairs(files: dict[str, Path], part: str, total: int) -> list[Pair]:
    pairs: list[Pair] = []
    for name, truth in sorted(files.items()):
        number = re.fullmatch(rf"ground_truth_{part}_(\d{{3}})\.hdf5", name)
        observation = files.get(name.replace("ground_truth", "observation"))
        if number and observation:
            # The last file of a split is padded.
            count = min(_length(truth), _length(observation), total - _PER_FILE * int(number[1]))
            pairs += [
                (InFile(truth, "data", i), InFile(observation, "data", i)) for i in range(count)
            ]
    return pairs


def _length(path: Path) -> int:
    with reading(path), ExitStack() as files:
        data = open_arrays(path, files).get("data")
        if data is None or len(data.shape) != 3:
            raise LpdError("it has no dataset `data` of (samples, rows, columns). Unzip it again")
        return min(int(data.shape[0]), _PER_FILE)
