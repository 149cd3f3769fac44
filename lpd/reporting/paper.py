"""The paper's Tables 1 and 2, and whether a run's set-up is theirs."""

import inspect
from typing import Any, NamedTuple

from lpd.ct.geometry import FanBeam, ParallelBeam
from lpd.ct.geometry_files.geometry_file import geometry_from_config
from lpd.models import method_class


class Published(NamedTuple):
    psnr: float
    ssim: float


TITLES = {
    "fbp": "FBP",
    "tv": "TV",
    "sirt": "SIRT",
    "cgls": "CGLS",
    "pwls": "PWLS",
    "mlem": "MLEM",
    "pnp": "Plug-and-play",
    "dip": "Deep image prior",
    "noise2inverse": "Noise2Inverse",
    "unet": "FBP + U-Net",
    "residual": "FBP + residual",
    "gradient": "Learned Gradient",
    "pdhg": "Learned PDHG",
    "primal": "Learned Primal",
    "primal_dual": "Learned Primal-Dual",
    "primal_dual_fbp": "Primal-Dual FBP",
    "general": "General",
}
FIRST_IMAGES = {"linear": "FBP", "beer_lambert": "FBP", "pet": "FBP", "mri": "Adjoint"}
_PUBLISHED = {
    ("ellipses", "linear", "fbp"): Published(19.75, 0.597),
    ("ellipses", "linear", "tv"): Published(28.06, 0.929),
    ("ellipses", "linear", "unet"): Published(29.20, 0.944),
    ("ellipses", "linear", "residual"): Published(32.38, 0.972),
    ("ellipses", "linear", "gradient"): Published(32.29, 0.981),
    ("ellipses", "linear", "pdhg"): Published(28.32, 0.909),
    ("ellipses", "linear", "primal"): Published(36.97, 0.986),
    ("ellipses", "linear", "primal_dual"): Published(38.28, 0.989),
    ("mayo", "linear", "fbp"): Published(33.65, 0.830),
    ("mayo", "beer_lambert", "tv"): Published(37.48, 0.946),
    ("mayo", "linear", "unet"): Published(41.92, 0.941),
    ("mayo", "linear", "primal_dual"): Published(44.11, 0.969),
    ("mayo", "beer_lambert", "primal_dual"): Published(43.91, 0.969),
}
# Arguments on which the paper is silent.
_LEFT_OPEN = {"pdhg": ("sigma", "tau", "theta"), "residual": ("filter",), "unet": ("filter",)}
_DATA: dict[str, dict[str, Any]] = {
    "ellipses": {"phantom": "ellipses", "noise_level": 0.05, "test_set": "shepp_logan"},
    "mayo": {"photons": 1e4, "mu": 0.02},
}
_GEOMETRIES = {
    "ellipses": ParallelBeam((128, 128), 1.0, 30, 182, 0.9946),
    "mayo": FanBeam((512, 512), 0.5, 1000, 1000, 0.72, 500, 500),
}


def published(config: dict[str, Any], metrics: dict[str, Any]) -> Published | None:
    """The paper's scores, if the run has its data, geometry and network. The recipe may differ."""
    data = config["data"]
    figures = _PUBLISHED.get((data.get("name"), metrics["forward_model"], metrics["method"]))
    if figures is None or "_target_" in data:
        return None
    their_data = _DATA[data["name"]] | {"downscale": 1, "refine": 1}
    their_network = _their_network(metrics["method"]) | {"block": None}
    is_theirs = (
        their_data.items() <= data.items()
        and all(config["method"].get(key, value) == value for key, value in their_network.items())
        and geometry_from_config(config["geometry"]) == _GEOMETRIES[data["name"]]
        and metrics.get("test_patients", ["L286"]) == ["L286"]
    )
    return figures if is_theirs else None


def _their_network(method: str) -> dict[str, Any]:
    """The method's arguments as the paper has them, which are its defaults."""
    parameters = inspect.signature(method_class(method).__init__).parameters.values()
    free = _LEFT_OPEN.get(method, ())
    return {
        parameter.name: parameter.default
        for parameter in parameters
        if parameter.default not in (None, parameter.empty) and parameter.name not in free
    }
