"""The HTML of the report: its frame, tables and pictures. Users' text is always escaped."""

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape

from matplotlib.figure import Figure

from cvxrecover._text import cell
from cvxrecover._version import __version__

_DOTS_PER_INCH = 130
_PAGE = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{title}</title>
<style>
body {{ font: 16px/1.5 system-ui, sans-serif; color: #1c2128; background: #fff;
  max-width: 58rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word; }}
h1 {{ font-size: 1.7rem; line-height: 1.25; }}
h2 {{ font-size: 1.25rem; margin-top: 2.4rem; border-bottom: 1px solid #d0d7de; }}
img {{ display: block; width: 100%; margin: 1rem 0; }}
.table {{ overflow-x: auto; }}
table {{ border-collapse: collapse; margin: 0.8rem 0; font-variant-numeric: tabular-nums; }}
th, td {{ padding: 0.25rem 1.2rem 0.25rem 0; text-align: left; vertical-align: top;
  border-bottom: 1px solid #eaeef2; }}
th {{ white-space: nowrap; }}
.caution {{ background: #fff8c5; border-left: 4px solid #d4a72c; padding: 0.5rem 0.8rem; }}
footer {{ margin-top: 3rem; color: #656d76; font-size: 0.85rem; }}
</style>
</head>
<body>
<h1>{title}</h1>
{body}
<footer>Written by cvxrecover {version}. Errors without units are those of the whole field, in the
{norm}.</footer>
</body>
</html>
"""


def document(title: str, body: Iterable[str], norm: str) -> str:
    """The whole page. The parts of `body` are HTML, and `title` and `norm` are plain text."""
    return _PAGE.format(
        title=escape(title), body="\n".join(body), norm=escape(norm), version=__version__
    )


def table(rows: Iterable[Sequence[object]], header: Sequence[str] = ()) -> str:
    """A table in which the first cell of each row is its heading."""
    lines = []
    if header:
        lines.append("".join(_cell("th", name) for name in header))
    for heading, *values in rows:
        cells = "".join(_cell("td", value) for value in values)
        lines.append(_cell("th", heading) + cells)
    content = "".join(f"<tr>{line}</tr>" for line in lines)
    return f'<div class="table"><table>{content}</table></div>'


def image(figure: Figure, description: str) -> str:
    """The figure as a PNG picture inside the page."""
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=_DOTS_PER_INCH)
    encoded = base64.b64encode(png.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{encoded}">'


def _cell(tag: str, value: object) -> str:
    return f"<{tag}>{escape(cell(value))}</{tag}>"
