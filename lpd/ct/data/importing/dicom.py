"""DICOM: sorts files into series by their headers, then reads them slice by slice."""

import hashlib
import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lpd.common.array_type import Array
from lpd.common.errors import LpdError
from lpd.ct.data.importing import mayo_names
from lpd.ct.data.importing.entries import Entry
from lpd.ct.data.importing.series import (
    AIR_HU,
    UNKNOWN_KIND,
    Series,
    Skip,
    Skipped,
    as_stored,
    require_axial,
)
from lpd.ct.data.slice_store import MAX_SLICE_SIDE, as_spacing
from lpd.io.reading.dicom_library import pydicom
from lpd.io.reading.limits import check_loadable, check_stack, reading

OnDamage = Callable[[Entry, LpdError], None]
_BLANK = re.compile(r"anon\w*|unknown|none|0*", re.IGNORECASE)
_AXIAL = (1, 0, 0, 0, 1, 0)


class _Frame(NamedTuple):
    height: float | None  # along the slice's normal
    number: int
    entry: Entry
    place_in_file: int


class DicomIndex:
    """Takes files one by one with `add`, and then gives their `series`."""

    def __init__(self, skipped: Skipped, on_damage: OnDamage) -> None:
        self.skipped, self.on_damage = skipped, on_damage
        self.groups: dict[tuple[Any, ...], tuple[Series, list[_Frame]]] = {}

    def add(self, entry: Entry) -> None:
        if mayo_names.is_projection_folder(entry.path):
            raise Skip("projection data, not images")
        header = _read(entry, pixels=False)
        _require_ct_image(header)
        count = int(header.get("NumberOfFrames") or 1)
        shape = int(header.Rows), int(header.Columns)
        check_stack((count, *shape), MAX_SLICE_SIDE)
        check_loadable((count, *shape), 2)
        number = int(header.get("InstanceNumber") or 0)
        frames = [_Frame(_height(header, i), number, entry, i) for i in range(count)]
        template = _describe(entry, header, shape[::-1] if _is_turned(header, 0) else shape)
        # Anonymisers may give many series one UID, so their other traits must agree too.
        traits = template.place, template.thickness, template.person, template.mayo_id
        key = str(header.get("SeriesInstanceUID")), *traits, template.dose, template.shape
        self.groups.setdefault(key, (template, []))[1].extend(frames)

    def series(self) -> Iterator[Series]:
        for template, frames in self.groups.values():
            frames.sort(key=lambda frame: (frame.height or 0.0, frame.number))
            kept = frames[:1]
            for frame in frames[1:]:
                if _is_repeat(frame, kept[-1]):
                    self.skipped.add(frame.entry.name, "a second image at the same position")
                else:
                    kept.append(frame)
            yield replace(template, count=len(kept), slices=partial(self._slices, kept))

    def _slices(self, frames: list[_Frame]) -> Iterator[Array]:
        opened, dataset = None, pydicom.Dataset()
        for frame in frames:
            try:
                with reading(str(frame.entry)):
                    if frame.entry is not opened:
                        dataset = _read(frame.entry, pixels=True)
                        opened = frame.entry
                    hu = _hounsfield(dataset, frame.place_in_file)
            except LpdError as error:
                self.on_damage(frame.entry, error)
            else:
                yield hu


def _is_repeat(frame: _Frame, previous: _Frame) -> bool:
    if frame.height is None or previous.height is None:
        return False
    return frame.entry is not previous.entry and abs(frame.height - previous.height) < 1e-3


def _read(entry: Entry, pixels: bool) -> pydicom.Dataset:
    with entry.open() as file:
        start = file.read(132)
        # Without a preamble, a file starts with an element of group 2 or 8.
        is_bare = start[:2] in (b"\x02\x00", b"\x08\x00", b"\x00\x08")
        if start[128:] != b"DICM" and not is_bare:
            if entry.path.suffix.lower() in (".dcm", ".ima"):
                raise LpdError("it is damaged: it does not start as a DICOM file does")
            raise Skip(UNKNOWN_KIND)
        file.seek(0)
        dataset = pydicom.dcmread(file, force=True, stop_before_pixels=not pixels)
    if "TransferSyntaxUID" not in dataset.file_meta:
        implicit, little = dataset.original_encoding
        explicit = pydicom.uid.ExplicitVRLittleEndian if little else pydicom.uid.ExplicitVRBigEndian
        dataset.file_meta.TransferSyntaxUID = (
            pydicom.uid.ImplicitVRLittleEndian if implicit else explicit
        )
    return dataset


def _require_ct_image(header: pydicom.Dataset) -> None:
    kind = header.get("SOPClassUID") or header.file_meta.get("MediaStorageSOPClassUID")
    modality = header.get("Modality")
    if kind == pydicom.uid.MediaStorageDirectoryStorage:
        raise Skip("an index file")
    if modality and modality != "CT":
        raise Skip(f"{modality}, not CT")
    description = str(header.get("SeriesDescription")).lower()
    if kind == pydicom.uid.RawDataStorage or "projections" in description:
        raise Skip("projection data, not images")
    if "Rows" not in header or "Columns" not in header:
        if kind in (None, pydicom.uid.CTImageStorage, pydicom.uid.EnhancedCTImageStorage):
            raise LpdError("it is damaged or truncated: its header ends before the image")
        raise Skip("not an image")
    flavour = str(header.get("ImageType", "")).upper()
    if any(word in flavour for word in ("LOCALIZER", "SURVIEW", "SCOUT", "TOPOGRAM")):
        raise Skip("a scout view (localizer)")
    is_capture = (
        kind == pydicom.uid.SecondaryCaptureImageStorage and "RescaleIntercept" not in header
    )
    if is_capture or header.get("SamplesPerPixel", 1) != 1 or "SCREEN SAVE" in flavour:
        raise Skip("a screen capture")


def _describe(entry: Entry, header: pydicom.Dataset, shape: tuple[int, int]) -> Series:
    """A series with this file's traits, and no slices yet."""
    path = entry.path
    mayo_id = mayo_names.patient(path, str(header.get("PatientName", "")))
    dose = mayo_names.dose(path, str(header.get("SeriesDescription", ""))) if mayo_id else None
    thickness = None
    if dose:  # Only Mayo's series are chosen by it.
        stated = _value(header, 0, "PixelMeasuresSequence", "SliceThickness")
        thickness = mayo_names.thickness(path) or float(stated or 0) or None
    return Series(
        place=path.parent if path.parent.name else path.with_suffix(""),
        count=0,
        shape=shape,
        slices=lambda: iter(()),
        person=_person(header),
        identities=(mayo_id,) if mayo_id and dose else _identities(header),
        mayo_id=mayo_id if dose else None,
        dose=dose,
        thickness=thickness,
        is_sharp=mayo_names.is_sharp(path),
        is_derived="DERIVED" in header.get("ImageType", ""),
        spacing=_spacing(header),
    )


def _spacing(header: pydicom.Dataset) -> tuple[float, float] | None:
    spacing = as_spacing(_value(header, 0, "PixelMeasuresSequence", "PixelSpacing"))
    return (spacing[1], spacing[0]) if spacing and _is_turned(header, 0) else spacing


def _person(header: pydicom.Dataset) -> str:
    """Where an anonymiser has blanked the patient, only the study tells people apart."""
    names = [str(header.get(keyword) or "") for keyword in ("PatientName", "PatientID")]
    if all(map(_BLANK.fullmatch, names)):
        names = [str(header.get("StudyInstanceUID"))]
    return hashlib.sha256(repr(names).encode()).hexdigest()


def _identities(header: pydicom.Dataset) -> tuple[str, ...]:
    """A name may be spelt anew or change, and another hospital gives another number."""
    name, number, birth = (
        re.sub(r"[\W_]", "", str(header.get(keyword) or "")).casefold()
        for keyword in ("PatientName", "PatientID", "PatientBirthDate")
    )
    known = [each for each in (name, number) if not _BLANK.fullmatch(each)]
    if not known:
        return ()
    with_birth = [f"{each} born {birth}" for each in known if birth[4:] not in ("", "0101")]
    return " ".join(known), *with_birth


def _value(dataset: pydicom.Dataset, frame: int, group: str, keyword: str) -> Any:
    """An attribute from the frame's functional group, the shared one, or the top level."""
    per_frame = dataset.get("PerFrameFunctionalGroupsSequence") or []
    shared = dataset.get("SharedFunctionalGroupsSequence") or []
    for holder in [*per_frame[frame : frame + 1], *shared]:
        for item in holder.get(group) or []:
            if item.get(keyword) is not None:
                return item.get(keyword)
    return dataset.get(keyword)


def _directions(dataset: pydicom.Dataset, frame: int) -> NDArray[np.float64]:
    """The directions in the patient along which the column index and the row index grow."""
    cosines = _value(dataset, frame, "PlaneOrientationSequence", "ImageOrientationPatient")
    return np.array(cosines or _AXIAL, np.float64).reshape(2, 3)


def _is_turned(dataset: pydicom.Dataset, frame: int) -> bool:
    across = _directions(dataset, frame)[0]
    return bool(abs(across[1]) > abs(across[0]))


def _height(dataset: pydicom.Dataset, frame: int) -> float | None:
    normal = np.cross(*_directions(dataset, frame))
    require_axial(normal)
    position = _value(dataset, frame, "PlanePositionSequence", "ImagePositionPatient")
    if not position:
        location = dataset.get("SliceLocation")
        return None if location is None else float(location)
    return float(np.array(position, np.float64) @ normal * np.sign(normal[2]))


def _hounsfield(dataset: pydicom.Dataset, frame: int) -> NDArray[np.int16]:
    stored = pydicom.pixels.pixel_array(dataset, index=frame)
    slope, intercept = (
        _value(dataset, frame, "PixelValueTransformationSequence", keyword)
        for keyword in ("RescaleSlope", "RescaleIntercept")
    )
    hu = stored * np.float32(slope or 1) + np.float32(intercept or 0)
    if dataset.get("PixelPaddingValue") is not None:
        hu[_is_padding(dataset, stored)] = AIR_HU
    across, down = _directions(dataset, frame)
    if _is_turned(dataset, frame):
        hu, across, down = hu.T, down, across
    if down[1] < 0:
        hu = np.flipud(hu)
    if across[0] < 0:
        hu = np.fliplr(hu)
    return as_stored(hu)


def _is_padding(dataset: pydicom.Dataset, stored: Array) -> Array:
    ends = [dataset.PixelPaddingValue]
    ends.append(dataset.get("PixelPaddingRangeLimit", ends[0]))
    # Scanners write these with either signedness, whatever the pixels have.
    ends = [int.from_bytes(end, "little") if isinstance(end, bytes) else end for end in ends]
    low, high = np.sort(np.array(ends).astype(np.int16 if stored.dtype.kind == "i" else np.uint16))
    is_padding: Array = (stored >= low) & (stored <= high)
    return is_padding


# pydicom warns of every untidy header, quoting values that may name a patient.
warnings.filterwarnings("ignore", module="pydicom")
