"""Losses and metrics of the user's own: any function, or a metric of torchmetrics."""

import inspect
import pkgutil
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn
from torchmetrics import Metric

from lpd.common.errors import LpdError, first_line
from lpd.scores.image import psnr, ssim, ssim_paper

Score = Callable[[Tensor, Tensor], Tensor]


def _psnr(images: Tensor, truth: Tensor) -> Tensor:
    return psnr(images.flatten(1, -2), truth.flatten(1, -2))


def _ssim(images: Tensor, truth: Tensor) -> Tensor:
    """SSIM. For a volume it is the mean over the slices, in the whole volume's range."""
    if images.ndim == 3:
        return ssim(images, truth)
    spreads = [float(volume.max() - volume.min()) or 1.0 for volume in truth]
    return torch.stack([ssim(*each).mean() for each in zip(images, truth, spreads, strict=True)])


def _ssim_paper(images: Tensor, truth: Tensor) -> Tensor:
    return ssim_paper(images, truth).view(len(images), -1).mean(1)


USUAL: dict[str, Score] = {"psnr": _psnr, "ssim": _ssim, "ssim_paper": _ssim_paper}
# The other keys of metrics.json and the other columns of a run's and a report's tables.
_TAKEN = re.compile(
    r"psnr(_difference|_low|_high)?|ssim(_paper)?|p_value|image|patient|draw|method|forward_model|"
    r"runtime_ms|parameters|cutoff|weight|iterations|smoothing|spaces|"
    r"steps?|lr|batch_size|started_from|kept_step|"
    r"validation_gain|format_version|seeds|note|folder|data|geometry|noise|command|metrics|"
    r"independent_units|has_own_loss|bias_hu|noise_hu|nps|detectability(_low|_high)?|reconstruction|error|"
    r"Method|SSIM|p|Parameters|Training|"
    r"(train|val|test|published|fastmri)_.*|.*_std"
)
_TRIAL_IMAGES = 3  # Not 1 or 2, which many a wrong shape has as well.


class Keywords:
    """The arguments that a function names after its first `count`."""

    def __init__(self, key: str, function: Any, count: int) -> None:
        self.key, named = key, []
        with suppress(TypeError, ValueError):  # Some have no signature.
            signature = inspect.signature(getattr(function, "forward", function))
            named = list(signature.parameters.values())[count:]
        named = [each for each in named if not each.kind.name.startswith("VAR_")]
        self.names = {each.name for each in named}
        self.needed = {each.name for each in named if each.default is each.empty}

    def chosen(self, offered: Mapping[str, Any]) -> dict[str, Any]:
        for name in sorted(self.needed - offered.keys()):
            raise LpdError(f"{self.key} takes {name}, which neither the batch nor the method has.")
        return {name: offered[name] for name in self.names & offered.keys()}


class ImageFunction:
    """Gives one number for each of `images` `(batch, rows, columns)`, or says why it cannot.

    `given` is a function, a module, a class of either, or the dotted name of one. `key` is its
    place in the settings, for messages. Volumes are `(batch, slices, rows, columns)`.
    """

    def __init__(self, key: str, given: Any) -> None:
        self.key = key
        self.function = _imported(key, given) if isinstance(given, str) else given
        if inspect.isclass(self.function):
            try:
                self.function = self.function()
            except Exception as error:
                raise LpdError(
                    f"{key} names a class that cannot be built without arguments "
                    f"({first_line(error)}). Name an instance of it, in a module of your own."
                ) from error
        if not callable(self.function):
            raise LpdError(f"{key} must be a function of (images, truth), not {given!r}.")
        if isinstance(self.function, Metric):
            self.function._to_sync = self.function.sync_on_compute = False  # Ranks score alone.
        home = getattr(self.function, "__module__", None) or ""
        self._reduces = isinstance(self.function, Metric) or home.startswith("torchmetrics")
        self.keywords = Keywords(key, None if self._reduces else self.function, 2)

    def __call__(self, images: Tensor, truth: Tensor, **others: Any) -> Tensor:
        """`others` are the batch's further keys and the method's further outputs."""
        if isinstance(self.function, nn.Module):
            self.function.to(images.device)
        images, truth = images.clone(), truth.clone()  # It may work in place.
        if self._reduces:  # torchmetrics takes a channel, and averages over the batch.
            pairs = zip(images[:, None, None], truth[:, None, None], strict=True)
            values = torch.stack([self._of_one(*pair) for pair in pairs])
        else:
            values = self.function(images, truth, **self.keywords.chosen(others))
        if not isinstance(values, Tensor):
            values = self._as_tensor(values)
        if images.ndim == 4 and values.shape == images.shape[:2]:  # a number a slice
            values = values.mean(1)
        if values.shape[:1] != (len(images),) or values.numel() != len(images):
            raise LpdError(
                f"{self.key} must give one number an image: shape ({len(images)},) for images of "
                f"{tuple(images.shape)}, not {tuple(values.shape)}. Reduce over the last two axes "
                "alone, as in .mean((-2, -1))."
            )
        return values.reshape(-1)

    def try_out(self, shape: tuple[int, ...], needs_gradient: bool = False) -> None:
        """Calls it on random images, so that a mistake shows before any training."""
        if self.keywords.needed:
            return  # Only a real batch has them.
        seeded = torch.Generator().manual_seed(0)
        images, truth = torch.rand(2, _TRIAL_IMAGES, *shape, generator=seeded)
        try:
            with torch.set_grad_enabled(needs_gradient), torch.random.fork_rng(devices=[]):
                values = self(images.requires_grad_(needs_gradient), truth)
        except LpdError:
            raise
        except Exception as error:  # It is the user's code: anything may be raised.
            raise LpdError(
                f"{self.key} fails on images and truth of shape {tuple(images.shape)} "
                f"({type(error).__name__}: {first_line(error)})."
            ) from error
        if needs_gradient and not values.requires_grad:
            raise LpdError(
                f"{self.key} has no gradient. Compute it from the images with torch's functions, "
                "without detach or NumPy."
            )

    def _of_one(self, image: Tensor, truth: Tensor) -> Tensor:
        value: Tensor = self.function(image.contiguous(), truth.contiguous())
        if isinstance(self.function, Metric):
            self.function.reset()
        return value

    def _as_tensor(self, values: Any) -> Tensor:
        try:
            return torch.as_tensor(values)
        except (TypeError, ValueError, RuntimeError) as error:
            raise LpdError(
                f"{self.key} must give one number an image, not a {type(values).__name__}."
            ) from error


def own_metrics(given: Any) -> dict[str, ImageFunction]:
    if not isinstance(given, Mapping):
        raise LpdError(
            f"metrics must give each a name, as in +metrics.NAME=module.function, not {given!r}."
        )
    for name in given:
        if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", str(name)):
            raise LpdError(f"metrics.{name}: a name is a letter, then letters, digits and _.")
        if _TAKEN.fullmatch(name):
            raise LpdError(f"metrics.{name}: that name is taken by lpd's own. Choose another.")
    return {name: ImageFunction(f"metrics.{name}", each) for name, each in given.items()}


def _imported(key: str, name: str) -> Any:
    try:
        return pkgutil.resolve_name(name)
    except Exception as error:  # Importing runs the user's module.
        raise LpdError(
            f"{key}={name} cannot be imported ({type(error).__name__}: {first_line(error)}). "
            "Write module.function, for a module in the current folder or on PYTHONPATH."
        ) from error
