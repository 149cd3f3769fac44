"""The names of the files beside a reconstruction, and its JSON record."""

import html
import json
import re
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from PIL import Image

from lpd.common.atomic import write_text
from lpd.common.errors import LpdError
from lpd.common.formats import VERSIONS
from lpd.common.text_table import printable
from lpd.io.names import beside
from lpd.io.pages import is_page

PREVIEW_MARK = "lpd preview"
_RECORD_MARK = "lpd reconstruction"


class SideFiles(NamedTuple):
    preview: Path
    page: Path
    record: Path
    check: Path


def side_files(output: Path) -> SideFiles:
    return SideFiles(*(_free_name(output, end) for end in (".png", ".html", ".json", ".check.png")))


def write_record(path: Path, output: Path, content: dict[str, Any]) -> None:
    head = {"format": _RECORD_MARK, "format_version": VERSIONS["record"], "output": output.name}
    write_text(path, json.dumps(head | content, indent=2) + "\n")


def _free_name(output: Path, ending: str) -> Path:
    """`out.png`, or a longer name if that is the user's own file or another result's."""
    longer = (output.with_name(output.name + more + ending) for more in ("", ".lpd"))
    for path in (beside(output, ending), *longer):
        if not path.exists() or _made_for(path) == printable(output.name):
            return path
    raise LpdError(f"{path} already exists, and is not of {output.name}. Choose another name.")


def _made_for(path: Path) -> str | None:
    """The name of the output beside which lpd wrote this file."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        if path.suffix == ".json":
            record = json.loads(path.read_bytes())
            return printable(record["output"]) if record["format"] == _RECORD_MARK else None
        if is_page(path, "volume"):
            title = re.search("<title>(.*): lpd volume</title>", path.read_text("utf-8"))
            return title and html.unescape(title[1])
        with Image.open(path) as picture:
            if picture.info.get("Software") == PREVIEW_MARK:
                record_path = path.with_name(re.sub(r"(\.check)?\.png$", ".json", path.name))
                return picture.info.get("Title") or _made_for(record_path)
    return None
