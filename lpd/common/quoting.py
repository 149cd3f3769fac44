"""Keeps users' text as text in the commands and spreadsheets that lpd writes."""

import os
import re
import shlex
import sys
from collections.abc import Iterable
from typing import Any


def command_line(words: Iterable[str]) -> str:
    """To be pasted into this system's shell."""
    return " ".join(map(shell_word, words))


def shell_word(word: str) -> str:
    return _windows_word(word) if sys.platform == "win32" else shlex.quote(word)


def _windows_word(word: str) -> str:
    """Double quotes serve both cmd and PowerShell, unless there is something to expand in them."""
    if re.fullmatch(r"[\w+=:./\\-]+", word):
        return word
    is_cmd = "PROMPT" in os.environ
    if not is_cmd and re.search("[$`\u201c-\u201e]", word):
        return "'" + re.sub("['\u2018-\u201b]", r"\g<0>\g<0>", word) + "'"
    # A program takes a backslash before a quote for an escape.
    parts = word.split("%") if is_cmd else [word]
    escaped = (re.sub(r'(\\+)(?="|\Z)', r"\1\1", part).replace('"', '""') for part in parts)
    return "^%".join(f'"{part}"' if part or not word else "" for part in escaped)


def shell_override(key: str, value: object) -> str:
    """`key=value` for lpd.run, quoted first for Hydra and then for the shell."""
    text = str(value)
    if not re.fullmatch(r"[\w./-]*[./a-zA-Z][\w./-]*", text, re.ASCII):
        text = re.sub(r'(\\*)("|\Z)', lambda m: 2 * m[1] + ('\\"' if m[2] else ""), text)
        text = '"' + text.replace("${", "\\${") + '"'
    return shell_word(f"{key}={text}")


def spreadsheet_text(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    is_formula = isinstance(value, str) and re.match(r"\s*[=+@-]|[\t\r]", value)
    return f"'{value}" if is_formula else value
