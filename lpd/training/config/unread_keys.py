"""Keys that would be ignored in silence."""

import difflib
import re
from typing import Any

GROUPS = (
    *("method", "geometry", "data", "forward_model", "operator"),
    *("recipe", "logger", "trainer", "checkpoint"),
)
_TOP = {
    *GROUPS,
    *("seed", "out", "resume", "weights", "train", "compile", "recompute", "cuda_graph"),
    *("callbacks", "optimizer", "metrics", "ct_scores", "test_weights", "save_predictions"),
}
# The other groups are passed on whole, and what takes them refuses a wrong key.
_CLOSED_GROUPS = {"operator": {"backend"}, "checkpoint": {"every_n_steps"}}
_ALSO_KNOWN_AS = {
    "learning_rate": "recipe.lr",
    "scheduler": "recipe.schedule",
    "model": "method",
    "epochs": "trainer.max_steps",
}


def warnings_for(settings: dict[str, Any], unresolved: str) -> list[str]:
    """`unresolved` is the config as text: a key that an interpolation names is read."""
    is_csv = settings["logger"].get("name") == "csv" and "_target_" not in settings["logger"]
    groups = _CLOSED_GROUPS | ({"logger": {"name"}} if is_csv else {})
    unread = [key for key in settings if key not in _TOP]
    unread += [f"{g}.{k}" for g, known in groups.items() for k in settings[g] if k not in known]
    nested = [f"{g}.{k}" for g in _TOP if isinstance(settings.get(g), dict) for k in settings[g]]
    real = sorted((_TOP | set(nested)) - set(unread))
    messages = []
    for key in unread:
        if re.search(rf"\$\{{(oc\.select:)?{re.escape(str(key))}\b", unresolved):
            continue
        if key == "experiment" and isinstance(settings[key], dict):
            listed = ", ".join(f"experiment.{name}" for name in settings[key])
            messages.append(
                f"Nothing reads {listed or key}. Begin the experiment's file with the line "
                "`# @package _global_`."
            )
        else:
            nearest = _nearest(str(key), real)
            hint = f" Did you mean {nearest}?" if nearest else ""
            messages.append(f"Nothing reads the key {key}.{hint}")
    return messages


def _nearest(key: str, real: list[str]) -> str | None:
    by_leaf = {name.rpartition(".")[2]: name for name in reversed(real)} | _ALSO_KNOWN_AS
    choices = by_leaf | {name: name for name in real}
    close = difflib.get_close_matches(key.lower(), choices, 1) or difflib.get_close_matches(
        key.rpartition(".")[2], choices, 1
    )
    return choices[close[0]] if close else None
