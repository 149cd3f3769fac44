"""How often lpd repairs or recalibrates a scan that has no flaw: python flawless.py [COUNT]."""

import sys
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import lpd
from lpd.common.array_type import Array
from lpd.scans.notes import Doubt

KINDS = ("solid", "sparse", "few views", "few counts", "metal", "cut off")
ROWS, CELLS = 24, 48


class Simulated(NamedTuple):
    kind: str
    counts: Array  # (views, rows, cells)
    axis: float
    flags: dict[str, Any]


def flawless_scan(seed: int) -> Simulated:
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    source = rng.uniform(100, 400) if rng.random() < 0.5 else None
    arc = rng.choice([360, 210] if source else [360, 180])
    views = int(rng.integers(16, 32) if kind == "few views" else rng.integers(50, 100))
    degrees = np.arange(views) * arc / views
    axis = (CELLS - 1) / 2 + rng.uniform(-2, 2)
    photons = rng.uniform(20, 100) if kind == "few counts" else 10 ** rng.uniform(3, 4.6)
    passed = np.exp(-_line_integrals(_balls(rng, kind), np.radians(degrees), axis, source))
    flags = {"angles": degrees, "photons": photons, "layout": "asd", "detector_spacing": 1.0}
    if source:
        flags |= {"beam": "cone", "source_distance": source, "detector_distance": 0.0}
    return Simulated(kind, rng.poisson(photons * passed).astype("u2"), axis, flags)


def _balls(rng: np.random.Generator, kind: str) -> list[tuple[float, ...]]:
    """Each one's value, x, y, z and radius."""

    def place(reach: float) -> tuple[float, ...]:
        return *rng.uniform(-reach, reach, 2), rng.uniform(-9, 9)

    if kind == "sparse":
        return [(0.4, *place(13), 1.5) for _ in range(rng.integers(3, 9))]
    radius = rng.uniform(28, 45) if kind == "cut off" else rng.uniform(15, 19)
    density = rng.uniform(0.3, 1) / radius
    balls = [(density, *rng.uniform(-2, 2, 3), radius)]
    balls += [(density * rng.uniform(-1, 2), *place(7), rng.uniform(1, 4)) for _ in range(6)]
    if kind == "metal":
        balls += [(rng.uniform(1, 5), *place(9), rng.uniform(0.7, 3)) for _ in range(2)]
    return balls


def _line_integrals(
    balls: list[tuple[float, ...]], radians: Array, axis: float, source: float | None
) -> Array:
    """Means of two rays a cell, on a detector that passes through the axis."""
    cos, sin = np.cos(radians)[:, None, None], np.sin(radians)[:, None, None]
    u = (np.arange(2 * CELLS) - 0.5) / 2 - axis
    v = np.arange(ROWS)[:, None] - (ROWS - 1) / 2
    cell = np.stack(np.broadcast_arrays(u * cos, u * sin, v))
    ray = cell - (source or 1e9) * np.stack([sin, -cos, 0 * cos])
    ray /= np.linalg.norm(ray, axis=0)
    total = np.zeros(cell.shape[1:])
    for value, x, y, z, radius in balls:
        apart = cell - np.reshape([x, y, z], (3, 1, 1, 1))
        missed = (apart**2).sum(0) - (apart * ray).sum(0) ** 2
        total += 2 * value * np.sqrt((radius**2 - missed).clip(0))
    means: Array = total.reshape(len(radians), ROWS, CELLS, 2).mean(3)
    return means


def actions(simulated: Simulated, folder: Path) -> set[str]:
    """What lpd did that it should not have. A wrong axis counts if it voiced no doubt of it."""
    np.save(folder / "scan.npy", simulated.counts)
    with lpd.read_scan(folder / "scan.npy", **simulated.flags) as scan:
        scan[:]
        record, notes = scan.record(), scan.notes
    is_doubted = any(isinstance(note, Doubt) and "axis" in note for note in notes)
    found = {
        "dead cells": any("dead or stuck" in note for note in notes),
        "bright spots": any("bright spots" in note for note in notes),
        "blocked views": any("with no beam" in note for note in notes),
        "roll": "roll" in record,
        "axis": abs(record["axis"] - simulated.axis) > 0.5 and not is_doubted,
    }
    return {name for name, is_done in found.items() if is_done}


def main(count: str = "600") -> None:
    tally: Counter[str] = Counter()
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(int(count)):
            simulated = flawless_scan(seed)
            for action in actions(simulated, Path(folder)):
                print(f"seed {seed}, {simulated.kind}: {action}")
                tally[action] += 1
    print(f"Of {count} flawless scans:", dict(tally) or "none was changed")
    if any(times >= int(count) / 100 for times in tally.values()):
        sys.exit("Something acted on one in a hundred, or more.")


if __name__ == "__main__":
    main(*sys.argv[1:])
