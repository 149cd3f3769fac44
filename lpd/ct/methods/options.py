"""Which methods need no training, and the options that each declares."""

import inspect

from lpd.core.method import Method, Tuned


def classical_methods() -> dict[str, type[Tuned]]:
    return {name: kind for name, kind in sorted(Method.known.items()) if issubclass(kind, Tuned)}


def options_of(kind: type[Tuned]) -> dict[str, str]:
    """Each option's help, by its name."""
    if kind.options is not None:
        return {kind.setting: ""} | dict(kind.options)
    parameters = inspect.signature(kind.__init__).parameters.values()
    return {p.name: "" for p in list(parameters)[1:] if p.kind is p.POSITIONAL_OR_KEYWORD}


def default_of(kind: type[Tuned], option: str) -> object:
    return kind.scan_defaults.get(
        option, inspect.signature(kind.__init__).parameters[option].default
    )
