"""Self-contained HTML pages, and CSV."""

import csv
import html
import io
from collections.abc import Iterable, Sequence

from starfed_core.base.errors import without_controls
from starfed_core.job.spelling import as_number

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2330; max-width: 1120px; margin: 2em auto; padding: 0 1em }
h1 { font-size: 1.6em } h2 { font-size: 1.2em; margin-top: 1.8em; border-bottom: 1px solid #d8dde6 }
table { border-collapse: collapse; margin: .8em 0; font-variant-numeric: tabular-nums }
th, td { padding: .2em .8em; text-align: right; border-bottom: 1px solid #e8ebf0 }
th:first-child, td:first-child { text-align: left; overflow-wrap: anywhere }
svg { max-width: 100%; height: auto } p { overflow-wrap: anywhere }
.converged { color: #14703a } .incomplete, .partial { color: #9a5b00 } .failed { color: #b3261e }
.warning { background: #fff6e0; border-left: 4px solid #9a5b00; padding: .4em .8em; margin: .4em 0 }
.text th, .text td { text-align: left; overflow-wrap: anywhere } .text td:first-child { white-space: nowrap }
"""


def escape(text: str) -> str:
    return html.escape(without_controls(text))


def page(title: str, parts: Iterable[str]) -> str:
    """`parts` are HTML already. The policy forbids scripts and every fetch, should an escape ever be missed."""
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        "<meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; style-src 'unsafe-inline'\">"
        f'<meta name="viewport" content="width=device-width"><title>{escape(title)}</title><style>{_STYLE}</style>'
        "</head><body>\n" + "\n".join(parts) + "\n</body></html>\n"
    )


def element(tag: str, text: str, style: str = "") -> str:
    return f'<{tag} class="{style}">{escape(text)}</{tag}>' if style else f"<{tag}>{escape(text)}</{tag}>"


def spell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.6g}"
    return "" if value is None else f"{value:,}" if isinstance(value, int) else str(value)


def html_table(header: Sequence[str], rows: Iterable[Sequence[object]], style: str = "") -> str:
    lines = ["".join(element("th", name) for name in header)]
    lines += ["".join(element("td", spell(cell)) for cell in row) for row in rows]
    opening = f'<table class="{style}">' if style else "<table>"
    return opening + "\n".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


def csv_text(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow(map(_inert, header))
    writer.writerows(map(_inert, row) for row in rows)
    return out.getvalue()


def _inert(cell: object) -> object:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    if not isinstance(cell, str):
        return cell
    is_formula = cell.lstrip(" ")[:1] in tuple("=+-@\t\r") and as_number(cell) is None
    return "'" * is_formula + without_controls(cell)
