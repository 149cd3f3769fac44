"""From a download to a slice store, one slice in memory at a time."""

import logging
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path

import h5py
from tqdm.auto import tqdm

from lpd.common.atomic import replacing
from lpd.common.errors import LpdError
from lpd.common.read_files import ReadFiles
from lpd.ct.data.importing.dicom import DicomIndex
from lpd.ct.data.importing.entries import Entry, walk
from lpd.ct.data.importing.selection import Wanted, choose
from lpd.ct.data.importing.series import UNKNOWN_KIND, Series, Skip, Skipped
from lpd.ct.data.importing.volumes import Rescale, VolumeIndex, is_volume
from lpd.ct.data.slice_store import add_marks, add_patient, create_store
from lpd.io.reading.limits import reading
from lpd.io.runs.marks import image_marks, person_mark

log = logging.getLogger(__name__)


@dataclass
class Importer:
    wanted: Wanted
    skip_damaged: bool
    to_hu: Rescale | None = None
    ignores_headers: bool = False
    skipped: Skipped = field(default_factory=Skipped)
    taken: list[tuple[str, tuple[int, int, int], str]] = field(default_factory=list)

    def run(self, source: Path, out: Path) -> None:
        with ExitStack() as archives:
            chosen = choose(self._find(source, archives, out), self.wanted, self.skipped)
            total = sum(series.count for series in chosen.values())
            with replacing(out) as partial, create_store(partial) as store:
                with tqdm(total=total, desc="Writing", unit="slice", disable=not total) as bar:
                    for name, series in chosen.items():
                        self._write(store, name, series, bar)
                if not self.taken:
                    reasons = "; ".join(f"{n} x {why}" for why, n in self.skipped.counts.items())
                    raise LpdError(f"{source} holds no axial CT slices ({reasons or 'no files'}).")

    def _find(self, source: Path, archives: ExitStack, out: Path) -> list[Series]:
        dicom = DicomIndex(self.skipped, self._on_damage)
        volumes = VolumeIndex(self.to_hu)
        read: set[Path] = set()
        for entry in tqdm(walk(source, archives), desc="Reading headers", unit="file", delay=1):
            try:
                with reading(str(entry)):
                    try:
                        (volumes if is_volume(entry) else dicom).add(entry)
                    except Skip as reason:
                        self.skipped.add(entry.name, str(reason))
                        if str(reason) == UNKNOWN_KIND and not entry.archive:
                            continue  # An earlier store may lie among the scans.
            except LpdError as error:
                self._on_damage(entry, error)
            read.add(entry.file)
        ReadFiles(read).refuse_to_write(out)
        found = [*dicom.series(), *volumes.series()]
        if self.ignores_headers:
            return [replace(series, person=str(series.place), identities=()) for series in found]
        return found

    def _on_damage(self, entry: Entry, error: LpdError) -> None:
        if not self.skip_damaged:
            raise LpdError(
                f"{error}\nReplace the file, or pass --skip-damaged to go on without it."
            )
        log.warning("Skipping: %s", error)
        self.skipped.add(entry.name, "damaged")

    def _write(self, store: h5py.File, name: str, series: Series, bar: "tqdm[None]") -> None:
        stack = add_patient(store, name, series.shape, series.spacing)
        marks = set(map(person_mark, series.identities))
        for hu in series.slices():
            marks |= image_marks([hu])
            stack.resize(len(stack) + 1, axis=0)
            stack[-1] = hu
            bar.update()
        if len(stack):
            add_marks(stack, marks)
            self.taken.append((name, stack.shape, str(series.place)))
        else:
            del store[f"patients/{name}"]
