"""The error for bad input, and the checks that raise it."""

import difflib
import math
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from numbers import Integral, Real
from typing import Any


class LpdError(ValueError):
    """A problem that the user can fix. Commands print its message without a traceback.

    It is a `ValueError`.

    >>> try:
    ...     lpd.fbp(sinogram.T, geometry)
    ... except lpd.LpdError as error:
    ...     print(str(error)[-23:])
    Swap the last two axes.
    """


class Diverged(LpdError, RuntimeWarning):
    """A warning in Python, so that a validation goes on; `lpd reconstruct` raises it."""


class Doubtful(RuntimeWarning):
    """A result that may be wrong. `lpd reconstruct` prints it, and keeps it in the record."""


def whole_number(name: str, value: Any, least: int = 1, most: int = 2**31) -> int:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    is_whole = is_number and (isinstance(value, Integral) or float(value).is_integer())
    if not is_whole or not least <= value <= most:
        bounds = f"of at least {least}" if most == 2**31 else f"from {least} to {most}"
        raise LpdError(f"{name} must be a whole number {bounds}, not {value!r}.")
    return int(value)


def finite_number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise LpdError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def positive_number(name: str, value: Any, *, or_zero: bool = False) -> float:
    number = finite_number(name, value)
    if number < 0 or (number == 0 and not or_zero):
        raise LpdError(f"{name} must be {'zero or ' if or_zero else ''}positive, not {value!r}.")
    return number


def share(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value <= 1:
        raise LpdError(f"{name} must be a number from 0 to 1, not {value!r}.")
    return float(value)


def one_of(name: str, value: Any, choices: Iterable[str]) -> str:
    names = list(choices)
    if value not in names:
        raise LpdError(
            f"{name} must be one of {', '.join(names)}, not {value!r}.{suggest(str(value), names)}"
        )
    return str(value)


@contextmanager
def out_of_memory(advice: str) -> Iterator[None]:
    try:
        yield
    except LpdError:
        raise
    except (MemoryError, RuntimeError) as error:
        # torch raises a plain RuntimeError on the CPU.
        if isinstance(error, RuntimeError) and not re.search(
            "out of memory|can't allocate memory|bad_alloc|not enough memory", str(error), re.I
        ):
            raise
        raise LpdError(f"Out of memory. {advice}") from error


@contextmanager
def collected_doubts() -> Iterator[list[str]]:
    """Gathers the text of each `Doubtful` warning, once. Other warnings show as usual."""
    doubts: list[str] = []
    with warnings.catch_warnings():
        warnings.simplefilter("always", Doubtful)
        show = warnings.showwarning

        def collect(message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
            if not issubclass(category, Doubtful):
                show(message, category, *place, **more)
            elif str(message) not in doubts:
                doubts.append(str(message))

        warnings.showwarning = collect
        yield doubts


def suggest(word: str, choices: Iterable[str]) -> str:
    close = difflib.get_close_matches(word, list(choices), n=1)
    return f" Did you mean {close[0]}?" if close else ""


def first_line(error: BaseException) -> str:
    """Another library's error, short enough to quote in ours."""
    lines = str(error).strip().splitlines()
    return lines[0][:200].rstrip(".:") if lines else type(error).__name__
