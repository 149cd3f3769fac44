"""How often lpd changes or stops a flawless scan, and what it makes of a misread one.

python flawless.py [COUNT]
"""

import sys
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import lpd
from lpd.common.array_type import Array

KINDS = ("solid", "sparse", "few views", "few counts", "metal", "cut off")
MISTAKES = (
    "direction",
    "axis",
    "short arc",
    "long arc",
    "shuffled",
    "sorted as text",
    "turned frames",
)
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
    """What lpd did that it should not have."""
    np.save(folder / "scan.npy", simulated.counts)
    try:
        with lpd.read_scan(folder / "scan.npy", **simulated.flags) as scan:
            scan[:]
            record, notes = scan.record(), scan.findings + scan.repair_notes
    except lpd.LpdError as error:
        return {f"stopped: {str(error)[:60]}"}
    is_starved = not simulated.counts.all()  # That is a flaw, and metal its cause.
    found = {
        "dead cells": any("dead or stuck" in note for note in notes),
        "bright spots": any("bright spots" in note for note in notes),
        "blocked views": any("with no beam" in note for note in notes),
        "another reading": any("The data " in note for note in notes),
        **{key: key in record for key in ("roll", "flux")},
        **{key: key in record and not is_starved for key in ("metal", "hardening")},
        "axis": abs(record["axis"] - simulated.axis) > 0.5 and record["axis"] != (CELLS - 1) / 2,
    }
    return {name for name, is_done in found.items() if is_done}


def misread(simulated: Simulated, seed: int) -> tuple[str, Simulated]:
    """The scan with one mistake in its flags or its frames' order."""
    rng, flags, counts = np.random.default_rng([1, seed]), dict(simulated.flags), simulated.counts
    mistake = str(rng.choice(MISTAKES if "beam" in flags else MISTAKES[1:]))
    if mistake == "direction":
        flags["angles"] = -flags["angles"]
    elif mistake == "axis":
        flags["axis"] = simulated.axis + rng.choice([-1, 1]) * rng.uniform(2, 6)
    elif mistake in ("short arc", "long arc"):
        flags["angles"] = flags["angles"] * (0.5 if mistake == "short arc" else 2)
    elif mistake == "shuffled":
        counts = rng.permutation(counts)
    elif mistake == "sorted as text":
        counts = counts[np.argsort(np.arange(len(counts)).astype(str))]
    elif mistake == "turned frames":
        counts = counts.swapaxes(1, 2)
    return mistake, simulated._replace(counts=counts, flags=flags)


def outcome(right: Simulated, wrong: Simulated, folder: Path) -> str:
    """Whether the misread scan comes out right, up to a mirror image; stopped; or wrong."""
    volumes = []
    for simulated, more in [(wrong, {}), (right, {"axis": right.axis, "as_stated": True})]:
        np.save(folder / "scan.npy", simulated.counts)
        try:
            flags: dict[str, Any] = simulated.flags | more
            with lpd.read_scan(folder / "scan.npy", **flags, size=32, pixel_size=1.5) as scan:
                applied = {key: scan.record().get(key) for key in ("metal", "hardening")}
                volumes.append(lpd.fbp(scan[:], scan.geometry, truncated=scan.is_cut_off).numpy())
        except lpd.LpdError:
            return "stopped"
        right.flags.update(
            {key: "auto" if key == "metal" else v for key, v in applied.items() if v}
        )
    ours, true = volumes
    if ours.shape != true.shape:
        return "wrong"
    error = min(np.linalg.norm(each - true) for each in (ours, ours[:, ::-1]))
    return "right" if error < 0.15 * np.linalg.norm(true) else "wrong"


def main(count: str = "600") -> None:
    touched = 0
    outcomes: dict[str, Counter[str]] = {mistake: Counter() for mistake in MISTAKES}
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(int(count)):
            simulated = flawless_scan(seed)
            done = actions(simulated, Path(folder))
            touched += bool(done)
            mistake, wrong = misread(simulated, seed)
            result = outcome(simulated, wrong, Path(folder))
            outcomes[mistake][result] += 1
            if done or result == "wrong":
                also = f"; wrong with {mistake}" if result == "wrong" else ""
                print(f"seed {seed}, {simulated.kind}: {', '.join(done)}{also}", flush=True)
    print(f"Of {count} flawless scans, {touched} were stopped or changed.")
    print("mistake | right | stopped | wrong")
    for mistake, tally in [*outcomes.items(), ("all", sum(outcomes.values(), Counter()))]:
        print(mistake, *(tally[each] for each in ("right", "stopped", "wrong")), sep=" | ")
    if touched >= int(count) / 100:
        sys.exit("That is one in a hundred, or more.")


if __name__ == "__main__":
    main(*sys.argv[1:])
