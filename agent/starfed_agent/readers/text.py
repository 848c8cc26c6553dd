"""A text file of any encoding and line end, as blocks of whole UTF-8 lines."""

import codecs
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from starfed_agent.data.own_layout import OwnLayout
from starfed_agent.readers.packing import open_bytes
from starfed_core.base.errors import InputError

_FIRST_BLOCK, _BLOCK = 2**16, 2**23
_LONGEST_LINE = 2**28
# A UTF-8 character, or a whole word outside ASCII: neither is likely in Windows-1252.
_NOT_WESTERN = re.compile(rb"[\xc2-\xdf][\x80-\xbf]|[\x80-\xff]{3}")
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
# Each way in which one of Python's codecs hides a line end, or makes one of other bytes.
_PROBE = b'a,"b";\t|\r\n\\n\\u000a+AAo-~\n.xn--a-\n'
_STRAY_BYTES = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


class TextFile:
    def __init__(
        self, path: Path, encoding: str | None, is_lenient: bool = False, own: OwnLayout | None = None
    ) -> None:
        """If lenient, a byte that does not fit the encoding is no error, and bears on no other line."""
        self.path, self.name, self._is_lenient = path, path.name, is_lenient
        with open_bytes(path) as file:
            start = file.read(4096)
        marked = next((name for mark, name in _MARKS if start.startswith(mark)), None)
        shown = marked or _unmarked_utf16(start)
        if own and not (shown or own.encoding):
            shown = _utf16_by_line_ends(start) or _ebcdic(start, encoding)
            if encoding and not shown and not _keeps_lines(_known(encoding)):
                raise own.refusal("the job's data.encoding could move the ends of its file's lines", "encoding")
        self.encoding = shown or (_known(encoding) if encoding else "utf-8")
        self._may_guess = self.encoding == "utf-8" and not (marked or encoding)
        self.guessed = False
        judged = start.partition(b"\n")[0] if is_lenient else start
        if b"\0" in judged and not self.encoding.startswith(("utf-16", "utf-32")):
            raise InputError(
                f"{self.name} is not a text, Parquet, xlsx, Stata, SPSS or SAS file, "
                "since it holds a NUL byte (the first is "
                f"byte {start.index(0) + 1}); remove those, or export it as CSV"
            )
        self.head = next(self.blocks(), b"")
        if not self.head.strip():
            raise InputError(f"{self.name} is empty")

    def blocks(self) -> Iterator[bytes]:
        """The first block is small: it serves to find the file's layout."""
        errors = "strict" if not self._is_lenient else "surrogateescape" if self._may_guess else "replace"
        decoder = codecs.getincrementaldecoder(self.encoding)(errors)
        rest, size, saw_utf8, offset = b"", _FIRST_BLOCK, False, 0
        with open_bytes(self.path) as file:
            while True:
                raw = _read_to_a_line_end(file, size)
                try:
                    is_plain = self.encoding == "utf-8" and raw.isascii() and not decoder.getstate()[0]
                    data = raw if is_plain else self._as_utf8(decoder.decode(raw, final=not raw))
                    saw_utf8 |= not is_plain
                except UnicodeError as error:
                    if not self._may_guess or saw_utf8 or self.guessed or _NOT_WESTERN.search(raw):
                        raise self._undecodable(offset + getattr(error, "start", 0)) from None
                    self.encoding, self.guessed = "cp1252", True
                    decoder = codecs.getincrementaldecoder("cp1252")()
                    file.seek(offset)
                    continue
                if not offset:
                    data = data.removeprefix(codecs.BOM_UTF8)
                offset += len(raw)
                size = min(max(offset // 16, 16 * _FIRST_BLOCK), _BLOCK)  # quick, yet small beside the data
                block, rest = _whole_lines(rest + data, is_last=not raw)
                if len(rest) > _LONGEST_LINE:
                    raise InputError(f"{self.name} has a line longer than the limit of {_LONGEST_LINE >> 20} MiB")
                if block:
                    yield block
                if not raw:
                    return

    def _as_utf8(self, text: str) -> bytes:
        try:
            return text.encode()
        except UnicodeEncodeError:
            if not self._is_lenient:
                raise
        self.guessed = self._may_guess
        return text.translate(_STRAY_BYTES).encode(errors="replace")

    def _undecodable(self, offset: int) -> InputError:
        with open_bytes(self.path) as file:
            line = 1 + sum(file.read(min(_BLOCK, offset - at)).count(b"\n") for at in range(0, offset, _BLOCK))
        return InputError(f'{self.name}, line {line}: not valid {self.encoding}; set data.encoding, such as "cp1250"')


def _read_to_a_line_end(file: IO[bytes], size: int) -> bytes:
    """That mostly spares two copies of a block. In a plain file the end is looked for first, which spares a third."""
    if not isinstance(file, io.BufferedReader):
        return file.read(size) + file.readline(size)
    start = file.tell()
    file.seek(start + size)
    size += len(file.readline(size))
    file.seek(start)
    return file.read(size)


def _whole_lines(data: bytes, is_last: bool) -> tuple[bytes, bytes]:
    if is_last:
        data = data.rstrip(b"\x1a\r\n") + b"\n" if data.strip(b"\x1a\r\n") else b""
    if b"\r" in data:
        body = data.rstrip(b"\r")  # its "\n" may be in the next block
        data = body.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n") + data[len(body) :]
    cut = data.rfind(b"\n") + 1
    return data[:cut], data[cut:]


def _unmarked_utf16(start: bytes) -> str | None:
    for name, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if len(start) > 3 and high_bytes.count(0) > 0.6 * len(high_bytes):
            return name
    return None


def _utf16_by_line_ends(start: bytes) -> str | None:
    """For a script in which few characters have a zero byte."""
    units = [start[at : at + 2] for at in range(0, len(start), 2)]
    orders = ("utf-16-le", "utf-16-be")
    return next((name for name in orders if 2 * units.count("\n".encode(name)) > max(start.count(b"\n"), 2)), None)


def _ebcdic(start: bytes, asked: str | None) -> str | None:
    """Its lines end with ASCII's `%`, its digits are high bytes, and it has no ASCII separator. A job may say which
    of its code pages it is."""
    if b"%" not in start or set(start) & set(b"\n ,;\t") or not re.search(rb"[\xf0-\xf9]", start):
        return None
    return _known(asked) if asked and b"%".decode(_known(asked), "ignore") == "\n" else "cp037"


def _keeps_lines(encoding: str) -> bool:
    """Whether line ends and quotation marks are the bytes that they are in ASCII, and no others."""
    try:
        probe, high = _PROBE.decode(encoding), bytes(range(128, 256)).decode(encoding, "ignore")
    except UnicodeError:
        return False
    is_kept = len(probe) == len(_PROBE) and all(probe[at] == chr(b) for at, b in enumerate(_PROBE) if b in b'\r\n"')
    return is_kept and not set(high) & set('\r\n"')


def _known(encoding: str) -> str:
    try:
        "a".encode(encoding)  # only text encodings pass
    except LookupError, ValueError:
        raise InputError(f"data.encoding: unknown encoding {encoding!r}") from None
    return codecs.lookup(encoding).name.removesuffix("-sig")
