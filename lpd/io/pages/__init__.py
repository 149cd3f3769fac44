"""Self-contained HTML pages. The templates escape all that goes into them."""

from pathlib import Path
from typing import Any

from lpd.common.atomic import write_text

_MARK = b'<meta name="generator" content="lpd %s page">'


def is_page(path: Path, kind: str) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return _MARK % kind.encode() in file.read(512)


def write_page(path: Path, kind: str, **content: Any) -> None:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    write_text(path, environment.get_template(f"{kind}.html.j2").render(kind=kind, **content))
