"""Chooses one series per patient, and names each patient after a folder."""

import logging
import re
from collections import Counter, defaultdict
from dataclasses import dataclass
from pathlib import PurePosixPath

from lpd.ct.data.importing.series import Series, Skipped
from lpd.ct.data.patient_split import people

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Wanted:
    """Which of a Mayo patient's series to take."""

    dose: str = "full"
    thickness: float | None = None  # by default 3 mm, where there is a choice
    kernel: str = "soft"

    def objection(self, series: Series, has_3mm: bool) -> str | None:
        thickness = self.thickness or (3.0 if has_3mm else series.thickness)
        if series.dose != self.dose:
            return f"{series.dose} dose (see --dose)"
        if series.thickness != thickness:
            return f"{series.thickness or 0:g} mm slices (see --thickness)"
        if series.is_sharp != (self.kernel == "sharp"):
            return f"{'sharp' if series.is_sharp else 'soft'} kernel (see --kernel)"
        return None


def choose(found: list[Series], wanted: Wanted, skipped: Skipped) -> dict[str, Series]:
    """Each patient's longest original series, under a name that no other patient has."""
    chosen: dict[str, Series] = {}
    by_patient = _by_patient(found, wanted, skipped)
    for (name, _), candidates in sorted(by_patient.items(), key=lambda item: item[0][0]):
        best, *rest = sorted(candidates, key=lambda series: (series.is_derived, -series.count))
        for series in rest:
            skipped.add(series.place, "another series of a patient who is taken", series.count)
        unique, number = name, 1
        while unique in chosen:
            number += 1
            unique = f"{name}-{number}"
        chosen[unique] = best
    _say_who_is_one(chosen)
    return chosen


def _by_patient(
    found: list[Series], wanted: Wanted, skipped: Skipped
) -> dict[tuple[str, str], list[Series]]:
    """The wanted series, by their patient's name and the digest of their header."""
    has_3mm = {series.mayo_id for series in found if series.thickness == 3}
    by_patient: dict[tuple[str, str], list[Series]] = defaultdict(list)
    others = [series for series in found if not series.mayo_id]
    for series in found:
        if not series.mayo_id:
            continue
        reason = wanted.objection(series, series.mayo_id in has_3mm)
        if reason:
            skipped.add(series.place, reason, series.count)
        else:
            by_patient[series.mayo_id, ""].append(series)
    for series, name in zip(others, _folder_names(others), strict=True):
        # Series are one person's only if folder and header both say so.
        by_patient[name, series.person or str(id(series))].append(series)
    return by_patient


def _say_who_is_one(chosen: dict[str, Series]) -> None:
    person = people({name: set(series.identities) for name, series in chosen.items()})
    for name, first in person.items():
        if first != name:
            log.info(
                "%s and %s have the same patient header, so they stay in one split. If they are "
                "two people, pass --ignore-headers.",
                *(first, name),
            )


def _folder_names(found: list[Series]) -> list[str]:
    """For each series, the first folder under which there is nobody else.

    An anonymiser may give everyone the same header. So where all headers agree, the folders
    that hold the series count as different people.
    """
    headers = {series.person for series in found}
    has_real_headers = len(headers - {""}) > 1 or len(found) == 1
    owners = [
        series.person if series.person and has_real_headers else str(series.place)
        for series in found
    ]
    places = [series.place.parts for series in found]
    shared = _common_length(places)
    owners_under: dict[tuple[str, ...], set[str]] = defaultdict(set)
    for parts, owner in zip(places, owners, strict=True):
        for depth in range(len(parts) + 1):
            owners_under[parts[:depth]].add(owner)

    def private_folder(parts: tuple[str, ...]) -> tuple[str, ...]:
        for depth in range(shared + 1, len(parts)):
            if len(owners_under[parts[:depth]]) == 1:
                return parts[:depth]
        return parts

    folders = [private_folder(parts) for parts in places]
    uses = Counter(folder[-1] for folder in set(folders))
    names = []
    for folder in folders:
        needs_its_parents = uses[folder[-1]] > 1 and len(folder) > shared
        names.append(_as_key("-".join(folder[shared:]) if needs_its_parents else folder[-1]))
    return names


def _common_length(places: list[tuple[str, ...]]) -> int:
    """How many leading folders all places share."""
    columns = list(zip(*places, strict=False))
    return next((i for i, names in enumerate(columns) if len(set(names)) > 1), len(columns))


def _as_key(name: str) -> str:
    printable = re.sub(r"[\x00-\x1f\ud800-\udfff]", "_", PurePosixPath(name).name)
    return printable or "patient"
