"""Dealing samples into the training, validation and test splits."""

import logging
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from lpd.common.errors import LpdError, one_of, share, whole_number
from lpd.io.names import beside

SPLITS = ("train", "val", "test")


_MAX_MARKS = 512
_HELD_OUT = 0.15  # of the patients, for validation and again for the test
log = logging.getLogger(__name__)


def evenly_spaced(count: int, wanted: int) -> list[int]:
    wanted = min(wanted, count)
    return [(2 * i + 1) * count // (2 * wanted) for i in range(wanted)]


def marked(items: Sequence[Any], are_all: bool) -> Iterator[Any]:
    """The items whose marks are taken."""
    return (items[i] for i in evenly_spaced(len(items), len(items) if are_all else _MAX_MARKS))


def thin_out(splits: dict[str, list[Any]], val_count: int | None, test_count: int | None) -> None:
    """Keeps that many evenly spaced samples, in place. None keeps all."""
    for split, count in [("val", val_count), ("test", test_count)]:
        if count is not None:
            kept = evenly_spaced(len(splits[split]), whole_number(f"{split}_count", count))
            splits[split] = [splits[split][i] for i in kept]


def split_in_order(items: list[Any], val_share: float, test_share: float) -> dict[str, list[Any]]:
    """The last for the test, and those before them for validation: neighbours are often alike."""
    test_share, val_share = share("test_share", test_share), share("val_share", val_share)
    kept_for_training = 1 if val_share + test_share < 1 else 0

    def taken(part: float, available: int) -> int:
        wanted = max(round(part * len(items)), 1) if part > 0 else 0
        return max(min(wanted, available - kept_for_training), 0)

    first_test = len(items) - taken(test_share, len(items))
    first_val = first_test - taken(val_share, first_test)
    return {
        "train": items[:first_val],
        "val": items[first_val:first_test],
        "test": items[first_test:],
    }


def file_name(file: Path) -> str:
    return beside(file, "").name


def split_files(
    files: list[Path], named: dict[str, Any], patient_of: Callable[[Path], str] = file_name
) -> dict[str, list[Path]]:
    """`named` has the names of files for val and test, or None. A patient's files stay together."""
    patients, chosen = {file_name(file): patient_of(file) for file in files}, {}
    for split, names in named.items():
        if names is not None:
            listed = names if isinstance(names, list | tuple) else [names]
            chosen[split] = [
                patients[one_of(f"{split}_patients", str(n), patients)] for n in listed
            ]
    if set(chosen.get("val", ())) & set(chosen.get("test", ())):
        raise LpdError("val_patients and test_patients name the same patient. Give each its own.")
    taken = {patient for each in chosen.values() for patient in each}
    rest = [patient for patient in dict.fromkeys(patients.values()) if patient not in taken]
    shares = (0 if split in chosen else _HELD_OUT for split in ("val", "test"))
    return {
        split: [file for file in files if patients[file_name(file)] in its]
        for split, its in (split_in_order(rest, *shares) | chosen).items()
    }


def say_split(split: str, names: Sequence[str], count: int, what: str) -> None:
    listed = ", ".join(names if len(names) <= 12 else [*names[:3], "...", names[-1]])
    log.info("%s: %s (%d %s)", split, listed or "none", count, what)
