"""What a report is made of. A table or a figure is shown in the page, and in a study it is also a file."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from urllib.parse import quote

from starfed_core.display.page import csv_text, element, escape, html_table
from starfed_core.display.summary import Grid

LISTED = 500
"""The most rows of a table in the page. Its file has all."""


def _with_minus_signs(cell: object) -> object:
    """A spreadsheet would take "-0.2 (-0.4 to 0.1)" for a formula."""
    if isinstance(cell, str) and re.fullmatch(r"-\d[\d.,e+-]* [(\[][\d.,e+\- to]+[)\]]", cell):
        return re.sub(r"(?<!e)-", "\N{MINUS SIGN}", cell)
    return cell


@dataclass(frozen=True)
class TableBlock:
    name: str
    title: str
    printed: Grid
    exact: Grid | None = None
    """For the file, where the page rounds."""
    notes: Sequence[str] = ()
    style: str = ""

    @property
    def file(self) -> str:
        return f"{self.name}.csv"

    def content(self) -> str:
        header, rows = self.printed
        return csv_text(*(self.exact or (header, [[name, *map(_with_minus_signs, cells)] for name, *cells in rows])))

    def html(self) -> str:
        header, rows = self.printed
        cut = element("p", f"These are the first {LISTED} of {len(rows):,} rows.", "note") * (len(rows) > LISTED)
        return html_table(header, rows[:LISTED], self.style) + cut


@dataclass(frozen=True)
class FigureBlock:
    name: str
    title: str
    svg: str
    notes: Sequence[str] = ()

    @property
    def file(self) -> str:
        return f"{self.name}.svg"

    def content(self) -> str:
        return self.svg + "\n"

    def html(self) -> str:
        return f'<div class="scrolls">{self.svg}</div>'


type Block = str | TableBlock | FigureBlock
"""Text is HTML already."""


def as_html(blocks: Iterable[Block], folder: str | None = None) -> Iterator[str]:
    """`folder`, with its slash, is where their files are, if they have any."""
    for block in blocks:
        if isinstance(block, str):
            yield block
            continue
        kind = block.file.rpartition(".")[2]
        link = "" if folder is None else f' <a href="{quote(folder + block.file)}">{kind.upper()}</a>'
        notes = "".join(element("p", note, "note") for note in block.notes)
        caption = f"<figcaption>{escape(block.title)}{link}</figcaption>"
        yield f'<figure class="{kind}">{caption}{block.html()}{notes}</figure>'


def as_files(blocks: Iterable[Block]) -> dict[str, bytes]:
    return {block.file: block.content().encode() for block in blocks if not isinstance(block, str)}
