"""A run's results for each test image: `scores.csv` and `predictions.h5`."""

import csv
import io
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import h5py

from lpd.common.array_type import Array
from lpd.common.atomic import replacing, write_text
from lpd.common.errors import LpdError, first_line
from lpd.common.formats import VERSIONS
from lpd.common.quoting import spreadsheet_text
from lpd.io.hdf5_file import new_hdf5
from lpd.io.runs.run_folder import PREDICTIONS_FILE, SCORES_FILE


class Label(NamedTuple):
    """Which test image a score is of."""

    image: int
    patient: str = ""  # or whatever else holds images that are not independent
    draw: int = 0


Scores = dict[Label, dict[str, float]]


def write_scores(folder: Path, scores: Scores) -> None:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow([*Label._fields, *next(iter(scores.values()))])
    for label, values in scores.items():
        writer.writerow([*map(spreadsheet_text, label), *values.values()])
    write_text(folder / SCORES_FILE, text.getvalue())


def read_scores(folder: Path) -> Scores:
    path = folder / SCORES_FILE
    scores = {}
    try:
        with path.open(newline="", encoding="utf-8-sig") as file:
            for row in csv.DictReader(file):
                patient = re.sub(r"^'(?=\s*[=+@-]|[\t\r])", "", row.pop("patient"))
                label = Label(int(row.pop("image")), patient, int(row.pop("draw")))
                scores[label] = {name: float(value) for name, value in row.items()}
    except (OSError, ValueError, KeyError, TypeError, csv.Error) as error:
        raise LpdError(f"{path} is missing or damaged ({first_line(error)}).") from error
    return scores


@contextmanager
def predictions_writer(folder: Path) -> Iterator[Callable[[Sequence[Label], Array, Array], None]]:
    """Yields a function that adds labels, reconstructions and truths, in the rows of scores.csv."""
    with replacing(folder / PREDICTIONS_FILE) as partial, new_hdf5(partial) as file:
        file.attrs["format_version"] = VERSIONS["predictions"]

        def append(name: str, values: Any, dtype: Any, shape: tuple[int, ...] = ()) -> None:
            if name not in file:
                chunks = (1, *shape) if shape else (1024,)
                file.create_dataset(
                    name, (0, *shape), dtype, maxshape=(None, *shape), chunks=chunks
                )
            file[name].resize(len(file[name]) + len(values), axis=0)
            file[name][-len(values) :] = values

        def add(labels: Sequence[Label], images: Array, truth: Array) -> None:
            append("reconstruction", images, "f4", images.shape[1:])
            append("truth", truth, "f4", truth.shape[1:])
            append("image", [label.image for label in labels], "i8")
            append("patient", [label.patient for label in labels], h5py.string_dtype())
            append("draw", [label.draw for label in labels], "i8")

        yield add
