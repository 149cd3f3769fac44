"""The general method's learned step: what the network sees, and what its outputs do."""

import math
from functools import partial
from itertools import tee
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, pad, pixel_shuffle, pixel_unshuffle

from lpd.ct.methods.general.conditions import SCAN_CONDITIONS, Slicing, Task, as_slices, log_scaled
from lpd.ct.methods.general.neighbours import (
    DIRECTIONS,
    VOLUME_CONDITIONS,
    differences,
    volume_conditioning,
)
from lpd.ct.methods.general.network import MIXERS, ConditionedUNet
from lpd.ct.methods.general.tiles import in_layers, in_tiles

_CONDITIONS = 64
_PIXELS_AT_ONCE = 2**18
_LARGE_SLICE = 160**2  # pixels
_BLOCK = 4  # The network works at half size, with a channel for each pixel of a 2x2 block.


class _State(NamedTuple):
    """At half size, with the slices as the batch."""

    image: Tensor
    updates: Tensor
    maps: Tensor
    memory: Tensor
    misfit: Tensor
    near: Tensor | None  # how far the slices above and below are trusted


class _Inputs(NamedTuple):
    inputs: dict[str, Tensor]
    units: dict[str, Tensor]  # in which each direction is seen
    correction_unit: Tensor


class Proximal:
    """It is no module itself: `General` holds its `layers`."""

    def __init__(
        self, iterations: int, memory: int, width: int, weighted: bool, reach: int
    ) -> None:
        self.iterations, self.weighted, self.reach = iterations, weighted, reach
        # A direction is an input, and the output of its name says how far to move along it.
        self.inputs = {"image": _BLOCK, "detail": _BLOCK, "update": _BLOCK}
        self.inputs |= {"noise": 1, "sight": 1, "memory": memory}
        self.outputs = {"correction": _BLOCK, "update": _BLOCK, "memory": memory}
        conditioning = SCAN_CONDITIONS + 1 + iterations
        if weighted:
            self.inputs |= {"to_weighted_update": _BLOCK, "benefit": 1}
            self.outputs |= {"to_weighted_update": _BLOCK}
        if reach:
            self.inputs |= dict.fromkeys(DIRECTIONS, _BLOCK)
            self.outputs |= dict.fromkeys(DIRECTIONS, _BLOCK)
            self.trust = nn.Linear(_CONDITIONS, 2 * (1 + MIXERS))
            conditioning += VOLUME_CONDITIONS + 1
        channels = sum(self.inputs.values()), sum(self.outputs.values())
        self.network = ConditionedUNet(*channels, width, _CONDITIONS, reach)
        self.describe = nn.Sequential(
            nn.Linear(conditioning, _CONDITIONS),
            nn.SiLU(),
            nn.Linear(_CONDITIONS, _CONDITIONS),
            nn.SiLU(),
        )

    def layers(self) -> dict[str, nn.Module]:
        return {name: part for name, part in vars(self).items() if isinstance(part, nn.Module)}

    def blank_memory(self, task: Task) -> list[Tensor]:
        """One for each way in which the volume is cut."""
        return [
            maps.new_zeros(len(maps), self.inputs["memory"], *maps.shape[2:])
            for _, maps, _ in task.slicings
        ]

    def step_conditioning(
        self, i: int, stride: int, task: Task, f: Tensor, residual: Tensor
    ) -> Tensor:
        """The part that changes from step to step: a row for each slice, or one for all."""
        step = torch.eye(self.iterations).to(f)[i : i + 1]
        if not self.reach:
            return step
        conditioning = pad(
            volume_conditioning(task.level.geometry, f, residual), (0, 1), value=stride - 1
        )
        return torch.cat([step.expand(len(conditioning), -1), conditioning], 1)

    def __call__(
        self, f: Tensor, u: Tensor, memory: list[Tensor], step_conditioning: Tensor, task: Task
    ) -> tuple[Tensor, list[Tensor]]:
        cuts = [
            self._on_slices(f, u, kept, step_conditioning, slicing)
            for slicing, kept in zip(task.slicings, memory, strict=True)
        ]
        images = [image for image, _ in cuts]
        mean = images[0] if len(images) == 1 else torch.stack(images).mean(0)
        return mean, [kept for _, kept in cuts]

    def _on_slices(
        self, f: Tensor, u: Tensor, memory: Tensor, step_conditioning: Tensor, slicing: Slicing
    ) -> tuple[Tensor, Tensor]:
        """Cuts the volumes into slices, and takes as many at once as memory allows."""
        volumes = f.movedim(slicing.axis, -3)
        f, u = as_slices(f, slicing.axis), as_slices(u, slicing.axis)
        misfit = u[:, :1].detach().square().mean((1, 2, 3), keepdim=True).sqrt() + 1e-3
        step_conditioning = step_conditioning.expand(len(f), -1)
        conditioning = torch.cat(
            [slicing.conditioning, log_scaled(misfit)[:, 0, 0], step_conditioning], 1
        )

        depth = volumes.shape[-3] if self.reach else 1
        at_once = depth * max(1, _PIXELS_AT_ONCE // (depth * math.prod(f.shape[-2:])))
        planes = f, conditioning, misfit, u, slicing.maps, memory
        results = [
            in_layers(self._on_layer, depth, math.ceil(self.reach / 2), *part)
            for part in zip(*(plane.split(at_once) for plane in planes), strict=True)
        ]
        images, memory = (_joined(parts) for parts in zip(*results, strict=True))
        return images.reshape(volumes.shape).movedim(-3, slicing.axis), memory

    def _on_layer(
        self, depth: int, f: Tensor, conditioning: Tensor, misfit: Tensor, *planes: Tensor
    ) -> tuple[Tensor, Tensor]:
        step = partial(self._refine, depth, conditioning, misfit)
        if not self.reach:
            return step(f, *planes)
        return in_tiles(step, f, *planes, is_frugal=_goes_by_slices(f, depth))

    def _refine(
        self,
        depth: int,
        conditioning: Tensor,
        misfit: Tensor,
        f: Tensor,
        u: Tensor,
        maps: Tensor,
        memory: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """The step itself, on the slices of volumes that are `depth` slices deep."""
        with torch.autocast(f.device.type, enabled=False):
            conditions = self.describe(conditioning)
            logits = self.trust(conditions / 4)[..., None, None] if self.reach else None
        trust = [] if logits is None else list((2 * logits.sigmoid()).split(2, 1))
        near = trust.pop() if trust else None
        state = _State(_folded(f + 0.5 * u[:, :1]), _folded(u), maps, memory, misfit, near)

        if _goes_by_slices(f, depth):
            seen, seen_again = tee(self._network_inputs(state, depth, z) for z in range(depth))
            outputs = self.network.by_slices(map(self._in_order, seen), conditions, trust)
            results = map(self._moved, seen_again, outputs)
            image, memory = (_joined(parts) for parts in zip(*results, strict=True))
        else:
            inputs = self._network_inputs(state, depth)
            y = self.network(torch.cat(self._in_order(inputs), 1), conditions, depth, trust)
            image, memory = self._moved(inputs, y)
        rows, columns = f.shape[2:]
        return pixel_shuffle(image, 2)[..., :rows, :columns], memory

    def _network_inputs(self, state: _State, depth: int, z: int | None = None) -> _Inputs:
        """The network's inputs for all slices, or for slice `z`."""
        chosen = slice(None) if z is None else slice(z, z + 1)
        image, misfit = state.image[chosen], state.misfit[chosen]
        update, to_weighted = state.updates[chosen].tensor_split([_BLOCK], 1)
        unit = (0.1 * misfit).sqrt()  # Corrections shrink with the misfit, but more slowly.
        seen = dict(
            zip(("noise", "sight", "benefit"), state.maps[chosen].split(1, 1), strict=False)
        )
        seen["image"], seen["memory"] = image, state.memory[chosen]
        seen["detail"] = _compressed((image - _smoothed(image.mean(1, keepdim=True))) / unit)
        units = {"update": 2 * misfit}
        seen["update"] = update / units["update"]
        if self.weighted:
            seen["to_weighted_update"] = to_weighted / misfit
            units["to_weighted_update"] = misfit
        if state.near is not None:
            near = state.near[chosen]
            above, below = differences(state.image, depth, 1, near / unit, z)
            seen["to_above"], seen["to_below"] = _compressed(above), _compressed(below)
            far = differences(state.image, depth, min(2, self.reach), near / (2 * unit), z)
            seen["to_far"] = _compressed(torch.add(*far))
            updates = differences(state.updates[:, :_BLOCK], depth, 1, near / (4 * misfit), z)
            seen["to_near_update"] = torch.add(*updates)
            units |= dict.fromkeys(DIRECTIONS, unit) | {"to_near_update": 2 * misfit}
        return _Inputs(seen, units, 4 * unit)

    def _in_order(self, seen: _Inputs) -> list[Tensor]:
        return [seen.inputs[name] for name in self.inputs]

    def _moved(self, seen: _Inputs, y: Tensor) -> tuple[Tensor, Tensor]:
        """The image and the memory, after the network's outputs `y`."""
        image = seen.inputs["image"]
        parts = y.to(image.dtype).contiguous().split(list(self.outputs.values()), 1)
        out = dict(zip(self.outputs, parts, strict=True))
        image = image + seen.correction_unit * out["correction"]
        for name, unit in seen.units.items():
            gate = 2 * (2 * out[name]).sigmoid() - 1  # tanh, whose own kernel is slower
            image = image.addcmul(gate, seen.inputs[name] * unit)
        return image, seen.inputs["memory"] + out["memory"]


def _goes_by_slices(f: Tensor, depth: int) -> bool:
    """Whether to take a volume slice by slice, which is quicker for a large one on a CPU."""
    is_one_large_volume = 1 < depth == len(f) and f[0].numel() >= _LARGE_SLICE
    return is_one_large_volume and f.is_cpu and not torch.is_grad_enabled()


def _joined(parts: tuple[Tensor, ...]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts)


def _folded(image: Tensor) -> Tensor:
    """Each 2x2 block as four channels."""
    rows, columns = image.shape[2:]
    if rows % 2 or columns % 2:
        image = pad(image, (0, columns % 2, 0, rows % 2), mode="replicate")
    return pixel_unshuffle(image.contiguous(), 2)


def _smoothed(image: Tensor) -> Tensor:
    return avg_pool2d(image, 3, 1, 1, count_include_pad=False)


def _compressed(detail: Tensor) -> Tensor:
    """Linear for faint detail, and like a square root for edges."""
    return detail * (1 + detail.abs()).rsqrt()
