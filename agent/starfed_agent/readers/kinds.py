"""Telling a file's kind from its first bytes."""

import re

START_BYTES = 512
_STATISTICAL = {
    "Stata": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01[\x00\x01]",
    "SPSS": rb"\$FL[23]",
    "SPSS portable": rb".{40}ASCII SPSS PORT FILE",
    "SAS": rb"\x00{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
}
_UNREAD = {
    "an old or encrypted Excel file; save it as plain xlsx or CSV": rb"\xd0\xcf\x11\xe0",
    "a 7z, RAR, Zstandard or tar archive; unpack it": (
        rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd|.{257}ustar(\x00|  \x00)"
    ),
    "an R data file; export it as CSV, with write.csv": rb"RD[XA][23]\n|X\n\x00\x00\x00",
    "a SAS CPORT file; export it as CSV": rb"\*\*COMPRESSED\*\*",
    "an Arrow or Feather file; export it as Parquet or CSV": rb"ARROW1\x00|FEA1\x00",
    "a database; export the table as CSV": rb"SQLite format 3\x00|\x00\x01\x00\x00Standard (Jet|ACE)",
    "a PDF document; export the data as CSV": rb"%PDF-\d",
}
_MARKUP = re.compile(
    rb"\s*+(<(\?xml|!doctype html|html|head|meta|body|style|div|table)[\s>]|MIME-Version: )", re.IGNORECASE
)


def _first_match(patterns: dict[str, bytes], start: bytes) -> str | None:
    return next((name for name, pattern in patterns.items() if re.match(pattern, start, re.DOTALL)), None)


def statistical_format(start: bytes) -> str | None:
    return _first_match(_STATISTICAL, start)


def unread_format(start: bytes) -> str | None:
    """What the file is and what to do with it, if it is of a known kind that has no reader."""
    return _first_match(_UNREAD, start)


def is_markup(text: bytes) -> bool:
    return bool(_MARKUP.match(text))
