"""The result of a site's own query. Nothing of a job reaches the database."""

from typing import Any

import polars as pl

from starfed_core.base.errors import InputError, listing, missing_extra

_ROWS_AT_ONCE, _CONNECT_SECONDS = 20_000, 20


def run_query(url: str, query: str) -> pl.DataFrame:
    """Every cell as text, in an order that does not depend on the plan that it chose."""
    try:
        import psycopg
    except ImportError:
        raise missing_extra("postgres", "a query as a site's data") from None
    try:
        given = psycopg.conninfo.conninfo_to_dict(url)
    except psycopg.Error:  # its message may quote the password
        raise InputError("its database's URL cannot be read", "write postgresql://USER@HOST:PORT/DATABASE") from None
    options: dict[str, Any] = {"connect_timeout": _CONNECT_SECONDS, **given, "client_encoding": "utf8"}
    try:
        with psycopg.connect(**options) as connection:
            connection.read_only = True
            connection.execute("set local extra_float_digits = 3; set local datestyle = iso")
            # A cursor takes a single query and no other statement.
            with connection.cursor("starfed") as cursor:
                return _fetch(cursor.execute(query.strip().rstrip(";")))
    except psycopg.Error as error:
        raise InputError("its database cannot be reached, or its query fails", str(error).strip()[:1000]) from None


def _fetch(cursor: Any) -> pl.DataFrame:
    names = [column.name for column in cursor.description]
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise InputError("its query gives two columns one name", f"rename {listing(repeated)} with `as`")
    pieces = [pl.DataFrame(schema=dict.fromkeys(names, pl.String))]
    while rows := cursor.fetchmany(_ROWS_AT_ONCE):
        columns = ([_spelt(cell) for cell in cells] for cells in zip(*rows, strict=True))
        pieces.append(pl.DataFrame(dict(zip(names, columns, strict=True)), pieces[0].schema))
    return pl.concat(pieces).sort(names) if names else pieces[0]


def _spelt(cell: object) -> str | None:
    return None if cell is None else str(cell).lower() if isinstance(cell, bool) else str(cell)
