"""How one file writes its numbers and its missing values."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

from starfed_agent.readers.missing import MissingCodes
from starfed_core.job.data_table import Reading

GROUPING_SPACES = " '\u2019\u00a0\u202f"


def _number_pattern(mark: str) -> str:
    point, other = ("\\.", ",") if mark == "." else (",", "\\.")
    whole = f"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:(?:{other}[0-9]{{3}})+|(?:[{GROUPING_SPACES}][0-9]{{3}})+))"
    return f"^[+-]?(?:{whole}(?:{point}[0-9]*)?|{point}[0-9]+)(?:[eE][+-]?[0-9]+)?$"


NUMBER = {mark: _number_pattern(mark) for mark in ".,"}
IS_NUMBER = {mark: re.compile(pattern).match for mark, pattern in NUMBER.items()}
OTHER_MARK = {".": ",", ",": "."}


@dataclass(frozen=True)
class Conventions:
    missing: MissingCodes
    mark: str | None
    """The decimal mark, where it is set or the file's first rows show it beyond doubt."""
    is_set: bool
    dot_by_default: bool
    """Whether `1.234` is a fraction when nothing says otherwise; files with semicolons often mean a thousand."""
    codes: Mapping[str, str]
    shows_no_mark: bool
    """Whether the first rows leave the mark open, in a kind of file that could have either."""

    @classmethod
    def learn(cls, reading: Reading, sample: list[list[str]], dot_by_default: bool | None, edition: int) -> Conventions:
        """With None, a dot marks decimals by default, but beyond doubt only if some cell of the sample shows it."""
        shown: Counter[str] = Counter()
        for cell in {cell.strip() for cells in sample for cell in cells}:
            fitting = [mark for mark in ".," if IS_NUMBER[mark](cell)]
            shown.update(fitting if len(fitting) == 1 else ())
        evident = [mark for mark in ".," if shown[mark] >= 3 and not shown[OTHER_MARK[mark]]]
        mark = reading.decimal or (evident[0] if evident else None)
        is_dot = (shown["."] > 0 if dot_by_default is None else dot_by_default) and not shown[","]
        missing, is_open = MissingCodes(reading.missing, mark, edition), dot_by_default is None and not (mark or shown)
        return cls(missing, mark, reading.decimal is not None, is_dot, reading.codes or {}, is_open)

    @property
    def reads_plainly(self) -> bool:
        return self.mark == "." or (self.mark is None and self.dot_by_default)
