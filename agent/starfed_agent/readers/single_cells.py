"""A column for a private fit. Each cell is read by itself and none is an error, so no row affects another."""

import polars as pl

from starfed_agent.data.levels import held
from starfed_agent.data.table import TextColumn
from starfed_agent.data.text_ranks import ranked
from starfed_agent.data.texts import Pile
from starfed_agent.readers.cells import ColumnBuilder, Treatment
from starfed_agent.readers.conventions import GROUPING_SPACES, IS_NUMBER, OTHER_MARK, Conventions
from starfed_agent.readers.missing import MissingCodes
from starfed_core.base.arrays import Indices
from starfed_core.job.spelling import spell_code, spell_level


class SingleCells(ColumnBuilder):
    def __init__(self, source: str, name: str, conventions: Conventions, treatment: Treatment, rows: int = 0) -> None:
        super().__init__(source, name, conventions, treatment)
        self._pieces, self.as_text = Pile(), True
        self._mark = conventions.mark if conventions.is_set else None  # otherwise it was learnt from other rows

    def add(self, piece: pl.Series) -> None:
        cells = piece.cast(pl.String).str.strip_chars()
        if piece.dtype.is_float():  # other rows may have decided between whole numbers and fractions
            cells = cells.str.strip_suffix(".0")
        self._pieces.add(cells.str.replace(".", self._mark or ".", literal=True) if piece.dtype.is_numeric() else cells)

    def finish(self, lines: Indices) -> TextColumn:
        missing, as_written = MissingCodes(self._conventions.missing.given, self._mark), self._treatment.codes == "text"
        cells = self._pieces.texts().map(missing.blank_exact)
        codes, distinct = ranked(cells.map(lambda own: missing.blank_respelt(own, self._treatment.keep_case, True)))
        return TextColumn(self._name, codes, held(map(spell_code if as_written else self._spelt, distinct)), as_written)

    def _spelt(self, cell: str) -> str:
        """Unless the job sets the decimal mark, it is a dot wherever the cell allows that."""
        number = cell.replace("\u2212", "-")
        for mark in self._mark or ".,":
            if IS_NUMBER[mark](number):
                return spell_level(
                    number.translate(dict.fromkeys(map(ord, GROUPING_SPACES + OTHER_MARK[mark]))).replace(",", ".")
                )
        return spell_level(cell)
