"""The JSON file beside a reconstruction, which says how it was made."""

import json
from pathlib import Path
from typing import Any

from lpd.common.atomic import write_text
from lpd.common.formats import VERSIONS
from lpd.io.names import beside

_MARK = "lpd reconstruction"


def record_path(output: Path) -> Path:
    """`out.json`, unless that is the user's own file or belongs to another result."""
    whole_name = output.with_name(output.name + ".json")
    for path in (beside(output, ".json"), whole_name):
        if not path.exists() or _is_replaceable(path, output):
            return path
    return output.with_name(output.name + ".lpd.json")


def write_record(output: Path, content: dict[str, Any]) -> Path:
    path = record_path(output)
    head = {"format": _MARK, "format_version": VERSIONS["record"], "output": output.name}
    write_text(path, json.dumps(head | content, indent=2) + "\n")
    return path


def _is_replaceable(path: Path, output: Path) -> bool:
    try:
        old = json.loads(path.read_bytes())
        its_output = path.with_name(old["output"])
        return old["format"] == _MARK and (its_output == output or not its_output.exists())
    except (OSError, ValueError, KeyError, TypeError):
        return False
