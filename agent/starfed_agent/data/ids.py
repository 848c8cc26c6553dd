"""The ids that join rows across files."""

from starfed_agent.data.rows import Rows


def unique_ids(rows: Rows, name: str) -> list[str]:
    column = rows.column(name).as_text()
    rows.require(~column.missing, name, "the id is missing")
    ids = [column.levels[code] for code in column.codes.tolist()]
    first_row: dict[str, int] = {}
    for row, each in enumerate(ids):
        if first_row.setdefault(each, row) != row:
            raise rows.error(row, name, f"this id is repeated; it is also on line {rows.lines[first_row[each]]}")
    return ids
