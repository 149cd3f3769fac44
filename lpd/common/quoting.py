"""Keeps users' text as text in the commands and spreadsheets that lpd writes."""

import re
import shlex
from typing import Any


def shell_override(key: str, value: object) -> str:
    """`key=value` for lpd.run, quoted first for Hydra and then for the shell."""
    text = str(value)
    if not re.fullmatch(r"[\w./-]*[./a-zA-Z][\w./-]*", text, re.ASCII):
        text = re.sub(r'(\\*)("|\Z)', lambda m: 2 * m[1] + ('\\"' if m[2] else ""), text)
        text = '"' + text.replace("${", "\\${") + '"'
    return shlex.quote(f"{key}={text}")


def spreadsheet_text(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    is_formula = isinstance(value, str) and re.match(r"\s*[=+@-]|[\t\r]", value)
    return f"'{value}" if is_formula else value
