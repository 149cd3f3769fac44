"""A network beside FBP on random scenes: python safety.py [MODEL [COUNT]]."""

import sys
import warnings
from typing import NamedTuple

import numpy as np
from scenes import random_scene

import lpd


class Outcome(NamedTuple):
    label: str
    ratio: float  # the network's error over FBP's
    is_warned: bool


def outcome(seed: int, model: str, sides: tuple[int, int] = (40, 100)) -> Outcome:
    scene = random_scene(seed, sides)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        image = lpd.load(model, geometry=scene.geometry)(scene.sinogram)
    ratio = scene.error(image) / scene.error(scene.fbp())
    return Outcome(f"seed {seed}: {scene.label}", ratio, bool(caught))


def main(model: str = "general", count: str = "500") -> None:
    outcomes = [outcome(seed, model) for seed in range(int(count))]
    print(f"Median error over FBP's: {np.median([each.ratio for each in outcomes]):.2f}")
    for title, is_warned in [("With a warning", True), ("Without one", False)]:
        group = [each for each in outcomes if each.is_warned == is_warned]
        worse = sum(each.ratio > 1 for each in group)
        print(f"{title}: {len(group)} scenes, of which {worse} are worse than FBP")
        if group:
            worst = max(group, key=lambda each: each.ratio)
            print(f"  The worst has {worst.ratio:.2f} times FBP's error ({worst.label})")
    if any(each.ratio > 1 for each in outcomes):
        sys.exit("A result was worse than FBP's.")


if __name__ == "__main__":
    main(*sys.argv[1:])
