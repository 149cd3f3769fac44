"""Which patients are for training, validation and the test. A person is in one of these."""

import logging
from typing import Any

from lpd.common.errors import LpdError, suggest
from lpd.common.words import listed
from lpd.io.runs.marks import SplitMarks, seen_in_training

PAPER_TEST_PATIENT = "L286"
log = logging.getLogger(__name__)


def split_patients(
    marks: dict[str, set[str]], val: Any, test: Any, of_weights: SplitMarks | None = None
) -> dict[str, list[str]]:
    """`marks` are each patient's, and `of_weights` those of the model that a run starts from.

    By default the weights keep their own split. Failing that, the test is L286 or else the last
    name, and validation the last name left.
    """
    person = people(marks)

    def bearing(wanted: Any) -> list[str]:
        found = {person[name] for name in marks if not marks[name].isdisjoint(wanted)}
        return [name for name in marks if person[name] in found]

    seen = bearing(seen_in_training(of_weights))
    held_out = {"test": _named("test", test, list(marks)), "val": _named("val", val, list(marks))}
    own = {split: bearing((of_weights or {}).get(split, ())) for split in held_out}
    for split, other in [("test", "val"), ("val", "test")]:
        taken = {person[name] for name in held_out[other] or ()}
        free = [name for name in marks if person[name] not in taken]
        names = held_out[split]
        if names is None:
            unseen = [name for name in free if name not in seen]
            names = [name for name in own[split] if name in unseen]
            is_needed_to_train = split == "val" and len({person[name] for name in free}) < 2
            if not names and not is_needed_to_train:
                names = _last([n for n in unseen if n not in own[other]] or unseen, split, person)
            if split == "test":
                _announce(names, free)
        _require_held_out(split, names, free, seen)
        held_out[split] = names
    val, test = held_out["val"] or [], held_out["test"] or []
    away = {person[name] for name in val + test}
    unused = [name for name in marks if person[name] in away and name not in val + test]
    if unused:
        log.info("Not trained on, as the same patient is held out: %s", listed(unused, 12))
    train = [name for name in marks if person[name] not in away]
    return {"train": train, "val": val, "test": test}


def people(marks: dict[str, set[str]]) -> dict[str, str]:
    """For each name, the first of those that share a header or a slice with it."""
    person = {name: name for name in marks}
    bearer: dict[str, str] = {}
    for name, own in marks.items():
        linked = {name} | {person[bearer.setdefault(mark, name)] for mark in own}
        if len(linked) > 1:
            person = {each: min(linked) if p in linked else p for each, p in person.items()}
    return person


def _last(names: list[str], split: str, person: dict[str, str]) -> list[str]:
    is_the_papers = split == "test" and PAPER_TEST_PATIENT in names
    chosen = [PAPER_TEST_PATIENT] if is_the_papers else names[-1:]
    return [name for name in names if person[name] == person[chosen[0]]]


def _announce(test: list[str], free: list[str]) -> None:
    if free and not test:
        raise LpdError(
            f"These weights were trained on every patient who could be tested ({listed(free, 12)})."
            " Add others to the store, or go without a test by 'data.test_patients=[]'."
        )
    log.info("data.test_patients is not set: using %s", ", ".join(test))


def _require_held_out(split: str, names: list[str], free: list[str], seen: list[str]) -> None:
    for name in names:
        if name not in free:
            raise LpdError(
                f"data.val_patients and data.test_patients both name {name}, or the same patient "
                "in another folder. A patient can be in one split only."
            )
        if name in seen:
            raise LpdError(
                f"data.{split}_patients names {name}, on whom these weights were trained, so the "
                "score would flatter them. Name others, or leave the key out."
            )


def _named(split: str, given: Any, everyone: list[str]) -> list[str] | None:
    if given is None:
        return None
    # Hydra reads the name 007 as the number 7.
    numbered = {int(name): name for name in everyone if name.isdecimal()}
    wanted = given if isinstance(given, list) else [given]
    names = [str(n) if str(n) in everyone else numbered.get(n, str(n)) for n in wanted]
    for name in names:
        if name not in everyone:
            raise LpdError(
                f"data.{split}_patients names {name}, who is not in the store. It holds "
                f"{listed(everyone, 20)}.{suggest(name, everyone)}"
            )
    return list(dict.fromkeys(names))
