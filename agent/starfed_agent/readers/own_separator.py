"""The layout of delimited text at a guarded site. The file alone fixes the header's line. A job can only choose among
separators that split that line and the rows alike."""

import itertools
from collections import Counter
from dataclasses import dataclass, replace

from starfed_agent.data.own_layout import LayoutRefused, OwnLayout
from starfed_agent.data.table import Wanted
from starfed_agent.readers.header import Header, Record
from starfed_agent.readers.own_header import TopRow, header_at, top_row
from starfed_agent.readers.splitting import SEPARATORS, records_of, sample_of
from starfed_agent.readers.text import TextFile
from starfed_core.job.data_table import Reading

_FIRM = ",;\t|~^\x01\x1f¦§"
"""Other marks, such as a space or a dash, are more often part of a value."""
_FEWEST_LINES, _LINES_JUDGED, _MOST_OTHER_MARKS = 20, 200, 8


@dataclass(frozen=True)
class _Split:
    separator: str
    top: TopRow
    fitting: float
    """The share of the rows that are as wide as the top row."""

    @property
    def width(self) -> int:
        return len(self.top.cells)

    def fits(self, share: float) -> bool:
        return self.width > 1 and self.fitting > share


class OwnSeparator:
    def __init__(self, source: TextFile, own: OwnLayout) -> None:
        self._own, self._text = own, b""
        for block in TextFile(source.path, own.encoding, is_lenient=True, own=own).blocks():
            self._text += block
            if self._text.count(b"\n") >= _FEWEST_LINES + (own.header_line or 0):
                break
        self._split = self._find()

    def layout(self, block: bytes, reading: Reading, wanted: Wanted) -> tuple[str, Header, list[Record]]:
        """Of the file's first block, in the job's encoding."""
        if (split := self._split) is None:
            return ",", Header([], 0, 0), []
        layouts = []
        for separator in self._choices(split, reading.separator):
            sample = sample_of(block, separator, self._own.header_line)
            layouts.append((separator, header_at(split.top, sample, reading, wanted), sample))

        def merit(layout: tuple[str, Header, list[Record]]) -> tuple[int, bool]:
            _, header, sample = layout
            return header.found, len(dict(sample).get(split.top.line, ())) == len(header.names)

        return max(layouts, key=merit)

    def check_rows(self, block: bytes, separator: str) -> None:
        """A quotation mark counts only after a separator, so another separator could begin rows at other lines."""
        if self._split and separator != self._split.separator and b'"' in block:
            own, asked = (
                [line for line, _ in records_of(block, each, 0)] for each in (self._split.separator, separator)
            )
            if own != asked:
                raise self._refusal()

    def _choices(self, split: _Split, asked: str | None) -> list[str]:
        if self._own.separator or asked == split.separator:
            return [split.separator]
        if asked is None:
            others = [each for each in SEPARATORS if each != split.separator and self._also_splits(split, each)]
            return [split.separator, *others]
        if self._also_splits(split, asked):
            return [asked]
        if split.width == 1 and not (split.top.is_header and asked in split.top.cells[0]):
            return [split.separator]  # one column needs none
        raise self._refusal()

    def _also_splits(self, split: _Split, separator: str) -> bool:
        if (separator.isascii() and separator.isalnum()) or separator.encode() not in self._text:
            return False
        records = self._records(separator)
        top = replace(split.top, cells=dict(records).get(split.top.line, []))
        return _Split(separator, top, _share_fitting(top, records)).fits(0.9)

    def _refusal(self) -> LayoutRefused:
        return self._own.refusal("the job's data.separator is not the one that its file shows", "separator")

    def _find(self) -> _Split | None:
        if self._own.separator:
            return next(iter(self._splits(self._own.separator)), None)
        present = "".join(each for each in _FIRM if each.encode() in self._text)
        absent = "".join(each for each in _FIRM if each not in present)[:1]  # it gives one column
        splits = self._splits(present + absent)
        credible = [
            each
            for each in splits
            if each.fits(0.5) or (each.top.evidence.titles and (each.width > 1 or each.separator == absent))
        ]
        if not any(each.fits(0.5) and each.top.evidence.is_header for each in splits):
            others = [each for each in self._splits(self._other_marks()) if each.fits(0.5)]
            credible += [each for each in others if _shows_a_header(each)]
            splits += others
        if not splits:
            return None
        highest = min(credible or splits, key=lambda each: (-each.top.known, each.top.line, -each.width))
        # The higher line goes first, since a lower one could be somebody's row.
        plain = [each for each in credible if each.top.evidence.is_plainly_header and each.fits(0.5)]
        rivals = [each for each in plain if each.width >= highest.width and each.top.known >= highest.top.known]
        line = max(rivals, key=lambda each: (each.width, -each.top.line), default=highest).top.line
        level = [each for each in splits if each.top.line == line]
        usable = [each for each in level if each.separator in _FIRM + " " or each in credible]
        best = max(usable or level, key=_rank)
        is_header = best.top.is_header and (best.top.known > 0 or all(e.top.is_header for e in level if e.fits(0.9)))
        return replace(best, top=replace(best.top, is_header=is_header))

    def _other_marks(self) -> str:
        lines = self._text.decode().split("\n", _LINES_JUDGED)[:-1]
        counts = Counter(mark for line in lines for mark in sorted(set(line)) if not mark.isalnum())
        common = [mark for mark, count in counts.most_common() if 2 * count > len(lines) and mark not in _FIRM + '"']
        return "".join(common[:_MOST_OTHER_MARKS])

    def _splits(self, separators: str) -> list[_Split]:
        splits = []
        for separator in separators:
            if top := top_row(records := self._records(separator), self._own):
                splits.append(_Split(separator, top, _share_fitting(top, records)))
        return splits

    def _records(self, separator: str) -> list[Record]:
        count = _LINES_JUDGED + (self._own.header_line or 0)
        return list(itertools.islice(records_of(self._text, separator, 0), count))


def _share_fitting(top: TopRow, records: list[Record]) -> float:
    named = max((at + 1 for at, cell in enumerate(top.cells) if cell.strip()), default=0)
    widths = [len(cells) for line, cells in records if line > top.line and any(cells)]
    return sum(max(named, 2) <= count <= len(top.cells) + 1 for count in widths) / len(widths) if widths else 1.0


def _shows_a_header(split: _Split) -> bool:
    evidence = split.top.evidence
    return split.top.known > 0 or (split.fits(0.9) and evidence.is_header and (evidence.titles > 0 or split.width > 2))


def _rank(split: _Split) -> tuple[int, bool, bool, bool, int]:
    is_firm = split.separator in _FIRM
    return split.top.known, split.fits(0.5), is_firm, is_firm or split.separator == " ", split.width
