"""Chooses the settings that each row's label shows, so that no two rows read the same."""

from collections import defaultdict
from typing import Any

from lpd.io.runs.privacy import is_private
from lpd.io.runs.run_folder import override_key
from lpd.reporting.results import Result, Run

_LONGEST_VALUE = 40
_MAX_ADDED_KEYS = 3
_NEVER_SHOWN = {"method", "logger", "data.val_count", "data.workers"}
_ABOUT_TRAINING = ("recipe", "trainer", "weights", "test_weights", "method", "data.batch")
_NAME_OF_GROUP = {"geometry": "geometry.beam", "operator": "operator.backend"}


def label_rows(results: list[Result]) -> None:
    """Sets each result's `varied`, `implied` and `is_named_by_folder`."""
    typed = {key for result in results for key in _typed_keys(result)}
    for key in sorted(typed - _NEVER_SHOWN):
        _note_if_it_varies(key, results)
    for twins in _reading_the_same(results):
        _add_differing_settings(twins)
    for twins in _reading_the_same(results):
        _add_differing_settings(twins)
        for result in twins:
            result.is_named_by_folder = True
    _number_private_values(results)


def _number_private_values(results: list[Result]) -> None:
    """Paths and patients stand as #1, #2 and so on."""
    numbers: dict[str, dict[str, int]] = defaultdict(dict)
    for result in results:
        for key, value in result.varied.items():
            if is_private(key, value):
                number = numbers[key].setdefault(str(value), len(numbers[key]) + 1)
                result.varied[key] = f"#{number}"


def values_in_order(results: list[Result], key: str) -> list[str]:
    """The values that a varied key takes, once each: sorted if they are numbers."""
    values = [result.varied[key] for result in results]
    if all(isinstance(value, int | float) for value in values):
        values.sort()
    return list(dict.fromkeys(map(str, values)))


def _typed_keys(result: Result) -> set[str]:
    return {override_key(text) for text in result.first.overrides}


def _note_if_it_varies(typed_key: str, results: list[Result]) -> None:
    key = _setting_behind(typed_key)
    for result in results:
        value = _value(result.first, key)
        is_unused = key.startswith(("recipe", "trainer")) and not result.first.config["train"]
        if value is None or is_unused:
            continue
        same_method = [other for other in results if other.title == result.title]
        # Training settings set apart only runs of one method.
        peers = same_method if key.startswith(_ABOUT_TRAINING) else results
        if len(_values(peers, key) - {str(None)}) > 1:
            result.varied[key] = value
            # A default that all rows of a method share goes without saying.
            if typed_key not in _typed_keys(result) and len(_values(same_method, key)) == 1:
                result.implied.add(key)


def _setting_behind(typed_key: str) -> str:
    """`recipe=fast` chooses a group, whose name is in the setting `recipe.name`."""
    if "." in typed_key or typed_key in ("weights", "test_weights"):
        return typed_key
    return _NAME_OF_GROUP.get(typed_key, f"{typed_key}.name")


def _reading_the_same(results: list[Result]) -> list[list[Result]]:
    by_label = defaultdict(list)
    for result in results:
        by_label[result.label()].append(result)
    return [twins for twins in by_label.values() if len(twins) > 1]


def _add_differing_settings(twins: list[Result]) -> None:
    keys = sorted({key for result in twins for key in result.first.settings})
    differing = [key for key in keys if len(_values(twins, key)) > 1]
    if len(differing) > _MAX_ADDED_KEYS:
        return
    for result in twins:
        for key in differing:
            value = _value(result.first, key)
            if value is not None:
                result.varied[key] = value


def _values(results: list[Result], key: str) -> set[str]:
    return {str(_value(result.first, key)) for result in results}


def _value(run: Run, key: str) -> Any:
    """The setting, or None if it is unset or too long for a label."""
    if key == "geometry.file":  # The settings hold the file's content instead.
        typed = [text for text in run.overrides if override_key(text) == key]
        return typed[-1].partition("=")[2] if typed else None
    value = run.settings.get(key)
    return value if len(str(value)) <= _LONGEST_VALUE or isinstance(value, str) else None
