"""Messages name an option as `--name value`. Python and Hydra spell that their own way."""

import logging
import re
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

from lpd.common.errors import LpdError
from lpd.common.quoting import shell_override

# After a flag, these are its value rather than the sentence's next word.
_VALUE = (
    r"[-+:]?[\d:][\w.:,+-]*(?<![.,])|[A-Z][][A-Z:,x]*(?<![:,])(?![a-z])|"
    r"[a-z-]+-\d\b|(?:auto|off|air|"
    r"forward|reverse|flat|curved|parallel|fan|cone|degrees|radians|line-integrals|transmitted|"
    r"counts|ad|da|ads|asd|sad|sda|das|dsa|general|fbp|tv|ramp|cpu|cuda)\b"
)
_FLAG = re.compile(rf"(?<![\w/\\-])--([a-z][a-z-]*[a-z])(?:[ =]({_VALUE}))?")


def flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def as_keyword(name: str, value: str | bool) -> str:
    is_bare = isinstance(value, bool) or re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?|[A-Z]+", value)
    return f"{name}={value}" if is_bare else f'{name}="{value}"'


def as_data_key(name: str, value: str | bool) -> str:
    return shell_override(f"data.{name}", str(value).lower() if isinstance(value, bool) else value)


class Spelling(NamedTuple):
    """Rewrites the flags of these `options`, of which the `switches` take no value."""

    options: Collection[str]
    switches: Collection[str]
    written: Callable[[str, str | bool], str] = as_keyword

    def __call__(self, text: str) -> str:
        """A line that holds a command is for a shell, and stays as it is."""
        return "\n".join(
            line if re.search(r"\blpd \w+ \S.* --", line) else _FLAG.sub(self._one, line)
            for line in text.split("\n")
        )

    def _one(self, found: re.Match[str]) -> str:
        name, value = found[1].replace("-", "_"), found[2]
        is_on = name in self.switches
        if is_on or name.removeprefix("no_") in self.switches:
            switch = self.written(name if is_on else name.removeprefix("no_"), is_on)
            return switch + found[0].removeprefix(f"--{found[1]}")
        if name not in self.options:
            return found[0]
        if value:
            return self.written(name, value)
        return f"`{self.written(name, True).partition('=')[0]}`"

    @contextmanager
    def in_messages(self) -> Iterator[None]:
        """Of lpd's errors and its log."""

        def rewrite(record: logging.LogRecord) -> bool:
            record.msg, record.args = self(record.getMessage()), ()
            return True

        with ExitStack() as stack:
            for name in list(logging.root.manager.loggerDict):
                if name.startswith("lpd."):
                    logging.getLogger(name).addFilter(rewrite)
                    stack.callback(logging.getLogger(name).removeFilter, rewrite)
            try:
                yield
            except LpdError as error:
                error.args = (self(str(error)),)
                raise
