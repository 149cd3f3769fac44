"""A single run's picture and closing line."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

from lpd.common.atomic import replacing
from lpd.common.text_table import printable
from lpd.common.words import counted, significant
from lpd.io.runs.colours import window_of
from lpd.io.runs.run_folder import EXAMPLE_FILE, PICTURE_FILE


def summary(metrics: dict[str, Any], metric_names: Iterable[str] = ()) -> str:
    """A run's scores in one line, with the user's metrics of these names."""
    if metrics["psnr"] is None:
        return f"{metrics['method']}: not tested"
    scores = [f"PSNR {metrics['psnr']:.2f} dB", f"SSIM {metrics['ssim']:.3f}"]
    scores += [f"{name} {metrics[name]:.4g}" for name in metric_names]
    draws = metrics["test_draws"]
    count = counted(math.ceil(metrics["test_images"] / draws), "test image")
    if draws > 1:
        count += f", {draws} noise draws each"
    lines = [
        f"{metrics['method']}: {', '.join(scores)}, {significant(metrics['runtime_ms'])} ms "
        f"(mean of {count}) on {printable(metrics['test_set'])}"
    ]
    if "bias_hu" in metrics:
        lines.append(
            "In soft tissue: bias {bias_hu:.1f} HU, noise {noise_hu:.1f} HU. The lesion's d' is "
            "{detectability:.2f} ({detectability_low:.2f} to {detectability_high:.2f})".format(
                **metrics
            )
        )
    return "\n".join(lines)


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
    window = window or window_of(arrays["truth"])
    with replacing(folder / EXAMPLE_FILE) as partial:
        np.savez_compressed(partial, window=window, **arrays)

    figure = Figure(figsize=(12, 4.4), layout="constrained")
    test_set = "held-out patients" if "test_patients" in metrics else metrics["test_set"]
    figure.suptitle(summary(metrics | {"test_set": test_set}), parse_math=False)
    *pictures, errors = figure.subplots(1, 3)
    for axes, name in zip(pictures, ("truth", "image"), strict=True):
        axes.imshow(arrays[name], cmap="gray", vmin=window[0], vmax=window[1])
    reach = (window[1] - window[0]) / 2
    shown = errors.imshow(arrays["image"] - arrays["truth"], cmap="RdBu_r", vmin=-reach, vmax=reach)
    figure.colorbar(shown, shrink=0.8)
    titles = [f"Truth, window [{window[0]:g}, {window[1]:g}]", "Reconstruction", "Error"]
    for axes, title in zip([*pictures, errors], titles, strict=True):
        axes.set(title=title, xticks=[], yticks=[])
    path = folder / PICTURE_FILE
    with replacing(path) as partial:
        figure.savefig(partial, dpi=130)
    return path
