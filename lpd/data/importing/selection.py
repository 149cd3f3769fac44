"""Chooses one series per patient, and names each patient after a folder."""

import logging
import re
from collections import Counter, defaultdict
from dataclasses import dataclass
from pathlib import PurePosixPath

from lpd.data.importing.series import Series, Skipped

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

    chosen: dict[str, Series] = {}
    first_with: dict[str, str] = {}
    for (name, _), candidates in sorted(by_patient.items(), key=lambda item: item[0][0]):
        best, *rest = sorted(candidates, key=lambda series: (series.is_derived, -series.count))
        for series in rest:
            skipped.add(series.place, "another series of a patient who is taken", series.count)
        unique, number = name, 1
        while unique in chosen:
            number = number + 1
            unique = f"{name}-{number}"
        chosen[unique] = best
        if (
            best.person
            and not best.mayo_id
            and first_with.setdefault(best.person, unique) != unique
        ):
            log.warning(
                "%s and %s have the same patient header. If they are one person, keep them in "
                "the same split.",
                first_with[best.person],
                unique,
            )
    return chosen


def _folder_names(found: list[Series]) -> list[str]:
    """For each series, the first folder under which there is nobody else.

    An anonymiser may give everyone the same header. So where all headers agree, the folders
    that hold the series count as different people.
    """
    people = {series.person for series in found}
    has_real_headers = len(people - {""}) > 1 or len(found) == 1
    owners = [
        series.person if series.person and has_real_headers else str(series.place)
        for series in found
    ]
    places = [series.place.parts for series in found]
    shared = _common_length(places)
    under: dict[tuple[str, ...], set[str]] = defaultdict(set)
    for parts, owner in zip(places, owners, strict=True):
        for depth in range(len(parts) + 1):
            under[parts[:depth]].add(owner)

    prefixes = []
    for parts in places:
        depths = range(min(shared + 1, len(parts)), len(parts) + 1)
        prefixes.append(
            parts[: next((d for d in depths if len(under[parts[:d]]) == 1), len(parts))]
        )
    uses = Counter(prefix[-1] for prefix in set(prefixes))
    return [
        _as_key(prefix[-1] if uses[prefix[-1]] == 1 else "-".join(prefix[shared:] or prefix[-1:]))
        for prefix in prefixes
    ]


def _common_length(places: list[tuple[str, ...]]) -> int:
    columns = list(zip(*places, strict=False))
    return next((i for i, names in enumerate(columns) if len(set(names)) > 1), len(columns))


def _as_key(name: str) -> str:
    printable = re.sub(r"[\x00-\x1f\ud800-\udfff]", "_", PurePosixPath(name).name)
    return printable or "patient"
