"""A single run's picture and closing line."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

from lpd.common.atomic import replacing
from lpd.common.words import counted
from lpd.io.run_folder import EXAMPLE_FILE


def summary(metrics: dict[str, Any]) -> str:
    if metrics["psnr"] is None:
        return f"{metrics['method']}: not tested"
    return (
        f"{metrics['method']}: PSNR {metrics['psnr']:.2f} dB, SSIM {metrics['ssim']:.3f}, "
        f"{metrics['runtime_ms']:.0f} ms "
        f"(mean of {counted(metrics['test_images'], 'test image')})"
    )


def save_example(
    folder: Path,
    example: dict[str, Tensor],
    window: tuple[float, float] | None,
    metrics: dict[str, Any],
) -> Path | None:
    """Keeps one test image's arrays for the report, and draws them."""
    if not example:
        return None
    arrays: dict[str, Any] = {name: tensor.numpy() for name, tensor in example.items()}
    if window is None:
        low, high = np.percentile(arrays["truth"], [0.5, 99.5])
        window = float(f"{low:.3g}"), float(f"{high if high > low else low + 1:.3g}")
    with replacing(folder / EXAMPLE_FILE) as partial:
        np.savez_compressed(partial, window=window, **arrays)

    figure = Figure(figsize=(12, 4.4), layout="constrained")
    figure.suptitle(summary(metrics), parse_math=False)
    *pictures, errors = figure.subplots(1, 3)
    for axes, name in zip(pictures, ("truth", "image"), strict=True):
        axes.imshow(arrays[name], cmap="gray", vmin=window[0], vmax=window[1])
    reach = (window[1] - window[0]) / 2
    shown = errors.imshow(arrays["image"] - arrays["truth"], cmap="RdBu_r", vmin=-reach, vmax=reach)
    figure.colorbar(shown, shrink=0.8)
    titles = [f"Truth, window [{window[0]:g}, {window[1]:g}]", "Reconstruction", "Error"]
    for axes, title in zip([*pictures, errors], titles, strict=True):
        axes.set(title=title, xticks=[], yticks=[])
    path = folder / "reconstruction.png"
    with replacing(path) as partial:
        figure.savefig(partial, dpi=130)
    return path
