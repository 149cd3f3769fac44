"""Paired tests of one row against another, image by image."""

from collections import defaultdict
from pathlib import Path
from statistics import fmean

import numpy as np

from lpd.common.errors import LpdError
from lpd.common.quoting import shell_override
from lpd.common.words import counted
from lpd.io.runs.image_results import read_scores
from lpd.io.runs.run_folder import SCORES_FILE
from lpd.reporting import setup
from lpd.reporting.collecting import collect
from lpd.reporting.results import Result
from lpd.scores.paired import Paired, paired_test

Image = tuple[str, int]  # its patient, and its number
_MAX_LEADS = 6  # that a caption holds


def compare(results: list[Result], root: Path, against: Path) -> str:
    """Gives each result its `paired` test. Returns what was taken as independent, in words."""
    baseline = _baseline(results, root, against)
    theirs = _psnr_by_image(baseline)
    for result in results:
        ours = _psnr_by_image(result)
        if ours.keys() != theirs.keys() or not _has_the_same_images(result, baseline):
            raise LpdError(
                f"{result.first.folder} and {baseline.first.folder} were tested on different "
                f"images ({_test_set(result)}; {_test_set(baseline)}), so they cannot be paired. "
                "Test both with the same data.* keys, or report on a folder without one of them."
            )
        result.paired, result.units = _paired(ours, theirs)
        if result is baseline:
            result.paired, result.is_reference = Paired(0.0), True
    return f"Differences in PSNR are from {baseline.label()}. {_independence(baseline, theirs)}"


def comparable_groups(results: list[Result]) -> list[list[int]]:
    """The numbers of the rows that share their test images, geometry and noise."""
    groups: list[list[int]] = []
    setups = [
        setup.describe(r.first.config, r.first.metrics, r.first.overrides)[:3] for r in results
    ]
    for at, result in enumerate(results):
        for group in groups:
            if setups[group[0]] == setups[at] and _has_the_same_images(result, results[group[0]]):
                group.append(at)
                break
        else:
            groups.append([at])
    return groups


def best_against_next(results: list[Result], explains: bool) -> list[str]:
    """For each comparable group, how sure the lead is. It `explains` the test, if asked."""
    sentences, explanation = [], []
    for group in comparable_groups(results):
        ranked = sorted((results[at] for at in group), key=lambda result: -result.mean("psnr"))[:2]
        runs = (run for result in ranked for run in result.runs)
        if len(ranked) < 2 or not all((run.folder / SCORES_FILE).exists() for run in runs):
            continue
        ours, theirs = map(_psnr_by_image, ranked)
        if ours.keys() != theirs.keys():
            continue
        test, _ = _paired(ours, theirs)
        text = f"{ranked[0].label()} leads {ranked[1].label()} by {test.difference:.2f} dB"
        if test.p_value is not None:
            p = f"={setup.p_value(test.p_value)}".replace("=<", "<")
            text += f" (95% interval {test.low:.2f} to {test.high:.2f}, p{p})"
        sentences.append(f"{text}.")
        explanation = [_independence(ranked[0], ours)] if explains else []
    return sentences[:_MAX_LEADS] + explanation


def _paired(ours: dict[Image, float], theirs: dict[Image, float]) -> tuple[Paired, int]:
    """The test, and the number of independent units in it."""
    by_unit = defaultdict(list)
    for image in ours:
        by_unit[_independent_unit(image)].append(ours[image] - theirs[image])
    return paired_test([fmean(each) for each in by_unit.values()]), len(by_unit)


def _independent_unit(image: Image) -> str | Image:
    """The image's patient, or the image itself if it has none."""
    patient, _ = image
    return patient or image


def _baseline(results: list[Result], root: Path, against: Path) -> Result:
    """The row of that run, with all its seeds. It may lie outside the report's folder."""
    folder = next((path for path in (root / against, against) if path.is_dir()), None)
    if folder is None:
        raise LpdError(f"--against {against} is not a folder, here or in {root}. Name a run's.")
    found, _ = collect(folder)
    if len(found) != 1:
        raise LpdError(
            f"--against {against} holds {counted(len(found), 'result')}. Name one finished run's "
            "folder."
        )
    for result in results:
        if any(run.folder.samefile(found[0].first.folder) for run in result.runs):
            return result
    return found[0]


def _psnr_by_image(result: Result) -> dict[Image, float]:
    """Means over its seeds and noise draws."""
    values = defaultdict(list)
    for run in result.runs:
        if not (run.folder / SCORES_FILE).exists():
            raise LpdError(
                f"{run.folder} has no {SCORES_FILE}, so it cannot be paired. Test it again with: "
                f"python -m lpd.run {shell_override('resume', run.folder)}"
            )
        for label, scores in read_scores(run.folder).items():
            values[label.patient, label.image].append(scores.get("psnr", np.nan))
    return {image: fmean(each) for image, each in values.items()}


def _has_the_same_images(result: Result, baseline: Result) -> bool:
    theirs = baseline.first.metrics.get("test_signature", 0)
    ours = [run.metrics.get("test_signature", 0) for run in (*result.runs, *baseline.runs)]
    return all(np.allclose(each, theirs, rtol=1e-5, atol=0) for each in ours)


def _test_set(result: Result) -> str:
    metrics = result.first.metrics
    return f"{metrics.get('test_images')} scores on {metrics.get('test_set')}"


def _independence(baseline: Result, images: dict[Image, float]) -> str:
    units = len({_independent_unit(image) for image in images})
    is_grouped = any(patient for patient, _ in images)
    kind = "patient" if baseline.first.config["data"].get("name") == "mayo" else "stack"
    if units == 1:
        reason = (
            f"The slices of one {kind} are not independent" if is_grouped else "One image is tested"
        )
        return f"{reason}, so there is no interval or p-value."
    if is_grouped:
        taken = f"The {units} {kind}s are taken as independent, not their slices: each counts once"
    elif baseline.first.metrics.get("test_set") == "Shepp-Logan":
        taken = (
            f"The {units} noisy scans of Shepp-Logan are taken as independent, so it holds for "
            "that image alone"
        )
    else:
        taken = f"The {units} test images are taken as independent"
    return (
        f"The test is a paired t-test, with its 95% interval. {taken}. Seeds and noise draws are "
        "averaged first, and p is not corrected for the number of rows."
    )
