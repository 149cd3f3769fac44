"""The flags that belong to the method that `--model` names."""

import argparse
import sys
from pathlib import Path
from typing import Any

from lpd.ct.inference.imports import import_all
from lpd.io.names import names_a_model


def add_method_flags(parser: argparse.ArgumentParser) -> None:
    """Adds the commonest at once. A method's others need torch, and are added if typed."""
    group = parser.add_argument_group(
        "settings of the classical methods",
        "`--model NAME --help` lists all the options of that method.",
    )
    add = group.add_argument
    usual = {
        "filter": (str, "FBP's: ramp, shepp-logan, cosine, hamming or hann (the default)"),
        "cutoff": (float, "FBP's highest frequency over Nyquist (default: 1)"),
        "weight": (float, "of tv, pwls and pnp (default: chosen on data left out)"),
        "iterations": (int, "sirt, cgls and dip choose it on views left out; tv converges"),
    }
    for name, (kind, text) in usual.items():
        add(f"--{name}", metavar=name.upper(), type=kind, help=text)

    taken = parser._option_string_actions
    typed = {word.partition("=")[0] for word in sys.argv[1:] if word.startswith("-")}
    has_others = any(word.startswith("--") and word not in taken for word in typed)
    if not (has_others or typed & {"-h", "--help"}):
        return
    for name, text, default in _options_of_the_model():
        flag = f"--{name.replace('_', '-')}"
        how: dict[str, Any] = {"type": _value, "metavar": name.upper()}
        if isinstance(default, bool):
            how = {"action": argparse.BooleanOptionalAction}
        if default is not None:
            text = f"{text} (default: {default})"
        if flag not in taken:
            add(flag, help=text.replace("%", "%%"), **how)


def _options_of_the_model() -> list[tuple[str, str, object]]:
    """Each one's name, help and default."""
    early = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    early.add_argument("--model", nargs="?")
    early.add_argument("--import", dest="imports", nargs="?", action="append", default=[])
    given = early.parse_known_args()[0]
    if given.model is None or names_a_model(given.model):
        return []
    from lpd.ct.methods.options import classical_methods, default_of, options_of

    import_all(list(filter(None, given.imports)), Path.cwd())
    kind = classical_methods().get(given.model)
    if kind is None:
        return []
    return [(name, text, default_of(kind, name)) for name, text in options_of(kind).items()]


def _value(text: str) -> int | float | str:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text
