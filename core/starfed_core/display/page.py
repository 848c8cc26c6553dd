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
td { white-space: nowrap } th { vertical-align: bottom; border-bottom-color: #8892a3 }
th:first-child, td:first-child { text-align: left; white-space: pre-wrap; overflow-wrap: break-word; max-width: 26em }
svg { max-width: 100%; height: auto } p, h1, h2, figcaption { overflow-wrap: anywhere }
figure { margin: 1.2em 0 } figure.svg { display: inline-block; vertical-align: top; max-width: 100%; margin: .6em 0 }
figure.svg .note { width: 0; min-width: 100% } figure table { margin: .3em 0 } .scrolls { overflow-x: auto }
figcaption { font-weight: 600 } figcaption a { font-size: .8em; font-weight: 400; margin: 0 .5em }
a { color: #0b62b0 } nav a { display: inline-block; margin: .2em .9em .2em 0 }
.note, section .status { font-size: .88em; margin: .25em 0 } .note { color: #4a5568 }
.converged, .complete { color: #14703a } .incomplete, .partial { color: #9a5b00 } .failed, .refused { color: #b3261e }
.warning { background: #fff6e0; border-left: 4px solid #9a5b00; padding: .4em .8em; margin: .4em 0 }
.text th, .text td { text-align: left; white-space: normal }
.text td:last-child { overflow-wrap: anywhere; min-width: 9em }
@media (max-width: 600px) {
  body { margin: 1em auto; padding: 0 .7em } table { font-size: .85em } th, td { padding: .2em .45em }
  table:not(.text) tr > :first-child { min-width: 9em; position: sticky; left: 0; background: white }
}
@media print {
  body { font-size: 9pt; max-width: none; margin: 0; padding: 0 } nav, figcaption a { display: none }
  .scrolls { overflow: visible } svg { min-width: 0 !important } figure.svg { zoom: .8 } th, td { padding: .15em .5em }
  td { white-space: normal } figure, tr { break-inside: avoid }
  h2, figcaption, .status, section .warning { break-after: avoid }
}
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
    top = "".join(element("th", name) for name in header)
    body = "\n".join("<tr>" + "".join(element("td", spell(cell)) for cell in row) + "</tr>" for row in rows)
    opening = f'<table class="{style}">' if style else "<table>"
    return f'<div class="scrolls">{opening}<thead><tr>{top}</tr></thead>\n{body}</table></div>'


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
