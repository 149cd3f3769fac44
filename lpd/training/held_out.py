"""Keeps a model from being scored on what it was trained on."""

from typing import Any

from lpd.common.errors import LpdError
from lpd.core.reconstructor import Reconstructor
from lpd.data.splits import SPLITS
from lpd.data.stream import BatchStream
from lpd.io.runs.marks import after_training, seen_in_training


def note_training_data(model: Reconstructor, data: Any) -> None:
    if isinstance(data, BatchStream):
        own = {split: data.marks(split) for split in SPLITS}
        model.record = model.record | {"marks": after_training(model.record.get("marks"), own)}


def require_unseen(model: Reconstructor, data: Any, *splits: str) -> None:
    seen = seen_in_training(model.record.get("marks"))
    if not seen or not isinstance(data, BatchStream):
        return
    for split in splits:
        if seen & data.marks(split, are_all=True):
            raise LpdError(
                f"These weights were trained on images that are now among the {split} data, so "
                "the score would flatter them. Split the data as their own run did, or use others."
            )
