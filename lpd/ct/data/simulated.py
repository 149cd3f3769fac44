"""Images in, noisy measurements simulated on the training device."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d, avg_pool2d, avg_pool3d, interpolate

from lpd.common.array_type import Array
from lpd.common.draws import log_uniform
from lpd.common.errors import LpdError, finite_number, one_of, positive_number, whole_number
from lpd.core.forward_model import ForwardModel
from lpd.core.noise import GaussianNoise, Noise, PoissonNoise
from lpd.ct.forward_models import as_forward_model
from lpd.ct.geometry import Geometry
from lpd.data.splits import SPLITS
from lpd.data.stream import BatchStream


class Measured(NamedTuple):
    truth: Tensor
    measurement: Tensor


class SimulatedScans(BatchStream):
    """Batches reach the model as (true image, measurement).

    With `refine` above one, data are simulated on a grid that many times finer than the one
    they are reconstructed on, and the true image is the mean over each coarse pixel.
    `train_range` is that of the noise's level or photons in training, if each image has its own.
    """

    has_volumes = False

    def __init__(
        self,
        forward_model: ForwardModel | Geometry,
        noise: Noise,
        refine: int = 1,
        draws: int = 1,
        train_range: tuple[float, float] | None = None,
        **shared: Any,
    ) -> None:
        op = as_forward_model(forward_model)
        super().__init__(op, **shared)
        if op.per_sample or op.domain.real_channels > 1 or op.range.complex:
            raise LpdError(
                f"These data are real images alone, which is not all that {type(op).__name__} "
                "needs. Use data=mri, data=pet, or a DataModule of your own."
            )
        if op.geometry is None and refine != 1:
            raise LpdError("refine needs an operator that has a geometry.")
        is_stack = op.geometry is not None and op.geometry.is_stack
        if (len(op.domain.shape) == 3 and not is_stack) != self.has_volumes:
            raise LpdError(
                "These data are volumes, so they need geometry=cone, geometry=helical or vectors."
                if self.has_volumes
                else "These data are 2D images. A cone needs data=ellipsoids or data=volumes."
            )
        self.noise, self.train_range = noise, train_range
        self.draws = whole_number("draws", draws, most=10**4)
        self.refine = whole_number("refine", refine, most=16)
        self.shape = op.domain.shape
        self.scanner = op if refine == 1 else op.on(op.geometry.refined(refine))

    def training_image(self, rng: np.random.Generator, position: int) -> Array:
        """`position` counts the samples drawn so far by all ranks."""
        raise NotImplementedError

    def held_out_image(self, split: str, index: int) -> Array:
        raise NotImplementedError

    def training_batch(self, rank: int, ranks: int, number: int) -> tuple[Tensor, list[int]]:
        """The arguments of `simulate`: images, and a seed for each one's noise."""
        rng = np.random.default_rng([0, self.seed, number // self.reuse, rank])
        images = [self.training_image(rng, at) for at in self.positions(rank, ranks, number)]
        return torch.from_numpy(np.stack(images)), rng.integers(2**62, size=len(images)).tolist()

    def held_out_batch(self, split: str, indices: Sequence[int]) -> tuple[Tensor, list[int], bool]:
        images, seeds = [], []
        for sample in indices:
            draw, index = divmod(sample, self.count(split))
            images.append(self.held_out_image(split, index))
            seeds.append(_seed(split, draw, index))
        return torch.from_numpy(np.stack(images)), seeds, True

    def simulate(
        self, images: Tensor, seeds: Sequence[int], is_held_out: bool = False
    ) -> tuple[Tensor, Tensor]:
        """Images and their measurements."""
        # A GPU draws other numbers from the same seed, and test data must not depend on it.
        generator = torch.Generator("cpu" if is_held_out else images.device)
        scanner = self.scanner.to(images.device)
        measurements = []
        for image, seed in zip(images, seeds, strict=True):
            noise = self.noise if is_held_out else self._training_noise(seed)
            measurements.append(
                scanner.measure(image[None, None], noise, generator.manual_seed(seed))
            )
        pool = avg_pool3d if self.has_volumes else avg_pool2d
        return pool(images[:, None], self.refine)[:, 0], torch.cat(measurements).squeeze(1)

    def _training_noise(self, seed: int) -> Noise:
        if self.train_range is None:
            return self.noise
        return self.noise.at(log_uniform(np.random.default_rng(seed), *self.train_range))

    def measured(self, batch: Any) -> Measured:
        return Measured(*self.simulate(*batch))

    def on_after_batch_transfer(self, batch: Any, dataloader_idx: int) -> tuple[Tensor, Tensor]:
        """A loader that was made before its Trainer began has simulated its batches itself."""
        return batch if isinstance(batch, Measured) else self.simulate(*batch)

    def resized(self, values: Array) -> Array:
        """An image resampled to the grid that data are simulated on."""
        image = torch.from_numpy(values.copy())[None, None]
        rows, columns = (side * self.refine for side in self.shape)
        if values.shape[0] >= rows and values.shape[1] >= columns:
            return adaptive_avg_pool2d(image, (rows, columns))[0, 0].numpy()
        return interpolate(image, (rows, columns), mode="bicubic").clamp(min=0)[0, 0].numpy()


def _seed(split: str, draw: int, index: int) -> int:
    if draw == 0:
        return 2 * index + SPLITS.index(split)
    return int(np.random.SeedSequence([SPLITS.index(split), index, draw]).generate_state(1)[0])


def noise_and_range(
    kind: str, level: float, photons: float, mu: float, train_levels: Any, train_photons: Any
) -> tuple[Noise, tuple[float, float] | None]:
    """The noise and the range that `data.*` gives, for data with either kind of noise."""
    noise: Noise = GaussianNoise(positive_number("noise_level", level, or_zero=True))
    if one_of("noise", kind, ("gaussian", "poisson")) == "poisson":
        noise = PoissonNoise(photons, mu)
    levels = dose_range("train_noise_level", train_levels)
    doses = dose_range("train_photons", train_photons)
    if levels and kind == "poisson":
        raise LpdError("train_noise_level is for Gaussian noise. Use data.train_photons.")
    if doses and kind == "gaussian":
        raise LpdError("train_photons needs data.noise=poisson.")
    return noise, levels or doses


def value_range(given: Any) -> tuple[float, float]:
    if np.shape(given) != (2,) or not finite_number("range", given[0]) < given[1]:
        raise LpdError(f"range must be [low, high], not {given!r}.")
    return float(given[0]), float(given[1])


def dose_range(key: str, given: Any) -> tuple[float, float] | None:
    if given is None:
        return None
    if np.shape(given) != (2,):
        raise LpdError(f"{key} must be [low, high], not {given!r}.")
    low, high = sorted(positive_number(key, end) for end in given)
    return low, high
