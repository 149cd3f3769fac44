"""What the two Mayo downloads say in their names. Their PatientID is the same for everyone."""

import re
from pathlib import PurePosixPath

_PATIENT = re.compile(r"([CLN]\d{3})(?:$|[_.\s-])", re.IGNORECASE)
_DOSES = {
    "full": re.compile(r"^[CLN]\d{3}_FD_|\bfull[ _-]?(dose|\dmm)|^FD_\dmm", re.IGNORECASE),
    "low": re.compile(r"^[CLN]\d{3}_QD_|\b(quarter|low)[ _-]?(dose|\dmm)|^QD_\dmm", re.IGNORECASE),
}


def patient(path: PurePosixPath, patient_name: str) -> str | None:
    for text in (*reversed(path.parts), patient_name):
        match = _PATIENT.match(text)
        if match:
            return match[1].upper()
    return None


def dose(path: PurePosixPath, description: str) -> str | None:
    """The name closest to the file decides."""
    for text in (path.name, description, *reversed(path.parent.parts)):
        for name, pattern in _DOSES.items():
            if pattern.search(text):
                return name
    return None


def thickness(path: PurePosixPath) -> float | None:
    match = re.search(r"(?:full|quarter|FD|QD)_(\d)mm", path.parent.name, re.IGNORECASE)
    return float(match[1]) if match else None


def is_sharp(path: PurePosixPath) -> bool:
    pattern = r"\dmm[ _](sharp|D45)|_[FQ]D_\d_SHARP"
    return bool(re.search(pattern, str(path), re.IGNORECASE))


def is_projection_folder(path: PurePosixPath) -> bool:
    pattern = r"DICOM-CT-PD|dose[ _-]projections"
    return bool(re.search(pattern, path.parent.name, re.IGNORECASE))
