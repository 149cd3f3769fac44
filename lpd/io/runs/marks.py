"""Marks by which a model knows the patients and images that it has seen. They name nobody.

A model's record has a list of them for each split. Those for training pass on to every model that
starts from it.
"""

import hashlib
from collections.abc import Iterable, Mapping

import numpy as np

from lpd.common.array_type import Array

SplitMarks = dict[str, list[str]]


def image_marks(images: Iterable[Array]) -> set[str]:
    """A digest of each image's values. A blank one could be anybody's."""
    values = (np.ascontiguousarray(image, "<f4") for image in images)
    return {hashlib.sha256(each.data).hexdigest()[:12] for each in values if np.ptp(each) > 0}


def person_mark(identity: str) -> str:
    """Slow to compute, and so short that guessing at names and numbers finds many that fit."""
    return hashlib.scrypt(identity.encode(), salt=b"lpd", n=2**14, r=8, p=1, dklen=3).hex()


def after_training(earlier: SplitMarks | None, own: Mapping[str, set[str]]) -> SplitMarks:
    inherited = seen_in_training(earlier) - own["train"]
    # An image that this run has in two splits does not tell them apart.
    held_out = {split: sorted(own[split] - inherited) for split in ("val", "test")}
    return {"train": sorted(own["train"] | inherited), **held_out}


def seen_in_training(marks: SplitMarks | None) -> set[str]:
    marks = marks or {}
    return set(marks.get("train", ())).difference(marks.get("val", ()), marks.get("test", ()))
