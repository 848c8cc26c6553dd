"""The result of a site's own query. Nothing of a job reaches the database."""

import contextlib
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import polars as pl

from starfed_core.base.errors import InputError, Outage, listing, missing_extra

_ROWS_AT_ONCE, _CELLS_AT_ONCE, _CONNECT_SECONDS, _LOCK_SECONDS = 20_000, 200_000, 20, 60
_NUMBERS = {"int2", "int4", "int8", "numeric", "float4", "float8"}
_REFUSED_LOGIN = re.compile("authentication failed|no password supplied|pg_hba.conf|does not exist")
"""libpq gives a failed connection no code. In another language, the job waits."""
_STRAY_AT_SIGN = re.compile(r"\w+://([^/@]*@[^/?]*@|[^/]*/[^?]*@)")
"""What an unescaped @ or / in a password leaves. Its rest would be taken for a host or a database, and be quoted."""


class Misconfigured(Outage):
    """The database answers, and objects. That will hardly pass by itself, so a new job is told and does not wait."""


@dataclass(frozen=True)
class Result:
    names: list[str]
    batches: Iterator[pl.DataFrame]
    """All as text. The first is empty."""
    numbers: list[str]
    """The columns that the database holds as numbers."""


def run_query(url: str, query: str) -> pl.DataFrame:
    """Numbers as numbers and all else as text, in an order that does not depend on the plan that the database chose."""
    with result_of(url, query) as result:
        frame = pl.concat(result.batches)
    return frame.cast({name: number_type(frame[name]) for name in result.numbers}).sort(pl.all())


@contextlib.contextmanager
def result_of(url: str, query: str) -> Iterator[Result]:
    try:
        import psycopg
    except ImportError:
        raise missing_extra("postgres", "a query as a site's data") from None
    try:
        connection = psycopg.connect(**_options(url))
    except (psycopg.Error, UnicodeError) as error:
        kind = Misconfigured if _REFUSED_LOGIN.search(str(error)) else Outage
        raise kind("its database cannot be reached, or refuses the login", _told(error)) from None
    try:
        with contextlib.closing(connection), connection.transaction(force_rollback=True):
            _prepare(connection)
            # A cursor takes a single query and no other statement.
            with connection.cursor("starfed") as cursor:
                yield _result(cursor.execute(query))
    except (psycopg.Error, UnicodeError) as error:
        kind = Outage if isinstance(error, psycopg.OperationalError) else Misconfigured
        raise kind("its query fails", _told(error)) from None


def _told(error: Exception) -> str:
    return " ".join(str(error).split())[:1000]


def _options(url: str) -> dict[str, Any]:
    import psycopg

    with contextlib.suppress(psycopg.Error, UnicodeError):  # the message may quote the password
        if not _STRAY_AT_SIGN.match(url):
            given = psycopg.conninfo.conninfo_to_dict(url)
            seconds = os.environ.get("PGCONNECT_TIMEOUT") or _CONNECT_SECONDS  # any option would override the variable
            defaults = {"connect_timeout": seconds, "fallback_application_name": "starfed"}
            return {**defaults, **given, "client_encoding": "utf8"}
    advice = "write postgresql://USER:PASSWORD@HOST:PORT/DATABASE, with %40 for @, %2F for / and %25 for % in a part"
    raise InputError("its database's URL cannot be read", advice)


def _prepare(connection: Any) -> None:
    from psycopg.types.string import TextLoader

    # Python's own types would spell arrays and JSON in another way, and cannot hold a date such as `infinity`.
    for kind in connection.adapters.types:
        for oid in filter(None, (kind.oid, kind.array_oid)):
            connection.adapters.register_loader(oid, TextLoader)
    connection.execute(
        "set transaction read only; set local extra_float_digits = 3; set local datestyle = iso; "
        "set local cursor_tuple_fraction = 1; "
        # While it waits for a lock, a site takes no other job. A limit that the site has set goes first.
        f"select set_config('lock_timeout', '{_LOCK_SECONDS}s', true) where current_setting('lock_timeout') = '0'"
    )


def _result(cursor: Any) -> Result:
    if not (names := [column.name for column in cursor.description or ()]):
        raise InputError("its query gives no columns")
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise InputError("its query gives two columns one name", f"rename {listing(repeated)} with `as`")
    kinds = {cursor.adapters.types[name].oid: name for name in (*_NUMBERS, "bool")}
    schema, own = dict.fromkeys(names, pl.String), {each.name: kinds.get(each.type_code) for each in cursor.description}
    truths = [pl.nth(at).replace({"t": "true", "f": "false"}) for at, name in enumerate(names) if own[name] == "bool"]

    def batches() -> Iterator[pl.DataFrame]:
        yield pl.DataFrame(schema=schema)
        while rows := cursor.fetchmany(min(_ROWS_AT_ONCE, _CELLS_AT_ONCE // len(names))):
            yield pl.DataFrame(dict(zip(names, zip(*rows, strict=True), strict=True)), schema).with_columns(truths)

    return Result(names, batches(), [name for name in names if own[name] in _NUMBERS])


def number_type(cells: pl.Series) -> pl.DataType:
    """As text, 1.250 would be over a thousand to a job that sets a decimal comma for other sites' files."""
    if not cells.str.contains(r"^-?\d+$").all():
        return pl.Float64()
    is_short = cells.cast(pl.Int64, strict=False).null_count() == cells.null_count()
    return pl.Int64() if is_short else pl.String()  # an id keeps all its digits
