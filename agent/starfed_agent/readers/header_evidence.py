"""Whether a row is like the rows below it, and so is data, or stands out from them as a header does."""

from collections.abc import Sequence
from dataclasses import dataclass

from starfed_agent.readers.missing_words import USUAL
from starfed_agent.readers.mistaken_types import is_date
from starfed_core.job.spelling import as_number

_COLUMNS_COMPARED = 60
_MISSING = {word.casefold() for word in USUAL}


def is_number(cell: str) -> bool:
    return as_number(cell.strip().replace(",", ".")) is not None


def _kind(cell: str) -> str:
    return "number" if is_number(cell) else "date" if is_date(cell) else "word"


@dataclass
class HeaderEvidence:
    """Counts of a row's cells. It rests on the file alone, so no job can have a chosen row taken for the header."""

    numbers: int = 0
    """Numbers above numbers."""
    familiar: int = 0
    """Dates above dates, and words that come again in their column."""
    novel: int = 0
    """Words that do not come again, in a column of a few levels."""
    titles: int = 0
    """Words above numbers or dates."""
    width: int = 0
    """How many cells the rows below mostly fill."""

    @property
    def is_data(self) -> bool:
        """Numbers alone do not show it, since columns may be named 1, 2, 3."""
        return not self.titles and self.familiar > 0 and self.familiar + self.numbers > self.novel

    @property
    def is_header(self) -> bool:
        return 2 * self.titles + self.novel > 2 * self.familiar + self.numbers / 2

    @property
    def is_plainly_header(self) -> bool:
        return self.titles > 0 and not (self.numbers or self.familiar)


class Columns:
    """The first rows of a file, by column."""

    def __init__(self, rows: Sequence[list[str]]) -> None:
        self._rows = [[cell.strip().casefold() for cell in row[:_COLUMNS_COMPARED]] for row in rows]
        self._kinds: dict[str, str] = {}

    def _kind(self, cell: str) -> str:
        return self._kinds.get(cell) or self._kinds.setdefault(cell, _kind(cell))

    def evidence(self, position: int) -> HeaderEvidence:
        row, evidence = self._rows[position], HeaderEvidence()
        later = [each for each in self._rows[position + 1 :] if each != row]  # a header may be repeated
        for at, cell in enumerate(row):
            below = [each[at] for each in later if at < len(each) and each[at] not in _MISSING]
            if cell in _MISSING or not below:
                continue
            kinds, kind = list(map(self._kind, below)), self._kind(cell)
            if 2 * kinds.count("word") < len(kinds):
                evidence.titles += kind == "word" and cell not in below
                evidence.numbers += kind == "number" and kind in kinds
                evidence.familiar += kind == "date" and kind in kinds
            elif cell in below:
                evidence.familiar += 1
            else:
                evidence.novel += 2 * len(set(below)) <= len(below)
        return evidence
