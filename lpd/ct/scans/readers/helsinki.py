"""The MATLAB structs of the Finnish Inverse Problems Society's scans."""

from pathlib import Path

from lpd.ct.scans.readers.frames import Frames, beside, numbers
from lpd.io.reading.arrays import Lazy


def read(path: Path, arrays: dict[str, Lazy], name: str) -> Frames | None:
    near = beside(arrays, name)
    if "parameters/distanceSourceOrigin" not in near:
        return None

    def number(key: str) -> float:
        return float(numbers(near[f"parameters/{key}"]).item())

    source = number("distanceSourceOrigin")
    spacing = number("pixelSizePost" if "parameters/pixelSizePost" in near else "pixelSize")
    return Frames(
        path,
        arrays[name],
        layout="ad" if len(arrays[name].shape) == 2 else None,
        kind="line-integrals",
        angles=numbers(near["parameters/angles"]),
        angle_unit="degrees",
        format="Helsinki",
        geometry={
            "beam": "fan",
            "source_distance": source,
            "detector_distance": number("distanceSourceDetector") - source,
            "detector_spacing": spacing,
            "detector_offset": 0.0,
        },
    )
