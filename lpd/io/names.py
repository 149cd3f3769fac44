"""The names of outputs and shipped models. It imports little, so that mistakes are told at once."""

import os
from pathlib import Path

from lpd.common.errors import LpdError, suggest

MODEL_FILE = "model.safetensors"
PRETRAINED = Path(__file__).parents[1] / "pretrained"
ALIASES = {"general": "general-5", "human": "human-2"}
ENDINGS = (".npy", ".tif", ".tiff", ".h5", ".hdf5", ".nii", ".nii.gz", ".mrc", ".zarr")


def ending(path: Path) -> str:
    """The known ending that the name has. It is empty for a folder of slices."""
    return next((known for known in ENDINGS if path.name.lower().endswith(known)), "")


def is_dicom_folder(path: Path) -> bool:
    return path.suffix.lower() == ".dcm"


def states_orientation(path: Path) -> bool:
    return is_dicom_folder(path) or ending(path) in (".nii", ".nii.gz", ".mrc")


def output_path(typed: str) -> Path:
    path = Path(typed)
    is_folder = not path.suffix or typed.endswith(("/", os.sep)) or is_dicom_folder(path)
    if not ending(path) and not is_folder:
        raise LpdError(
            f"{path} must end in one of {', '.join(ENDINGS)}, in .dcm/ for a DICOM series, or in / "
            "for a folder with a TIFF a slice; a PNG preview is added."
        )
    return path


def beside(path: Path, new_ending: str) -> Path:
    return path.with_name(path.name[: len(path.name) - len(ending(path))] + new_ending)


def shipped_names() -> list[str]:
    return sorted(path.stem for path in PRETRAINED.glob("*.safetensors"))


def names_a_model(name: str) -> bool:
    """Whether `--model` takes it for weights. The names fbp and tv always mean the methods."""
    path = Path(name).expanduser()
    is_file = path.is_file() or (path / MODEL_FILE).is_file()
    return name in (*ALIASES, *shipped_names()) or (is_file and name not in ("fbp", "tv"))


def may_name_a_method(name: str) -> bool:
    """Whether it can be one of lpd's methods, each of which has a file of its name."""
    files = (PRETRAINED.parent / folder / f"{name}.py" for folder in ("methods", "ct/methods"))
    return name.isidentifier() and any(file.is_file() for file in files)


def find_model(name_or_path: str | Path) -> Path:
    names = [*ALIASES, *shipped_names()]
    if name_or_path in names:
        return PRETRAINED / f"{ALIASES.get(str(name_or_path), name_or_path)}.safetensors"
    path = Path(name_or_path).expanduser()
    path = path / MODEL_FILE if path.is_dir() else path
    if not path.is_file():
        raise LpdError(
            f"{name_or_path} is neither a model file nor a shipped model ({', '.join(names)})."
            f"{suggest(str(name_or_path), names)}"
        )
    return path
