"""Job and benchmark files."""

import re
import tomllib
from pathlib import Path
from typing import Any

from starfed_agent.readers import require_file
from starfed_agent.readers.packing import DAMAGE, open_bytes
from starfed_agent.readers.text import TextFile
from starfed_core.base.errors import InputError, clipped

_MOST_BYTES = 16 * 2**20
_STRING_OR_COMMENT = re.compile(
    r'"{3}(?:[^"\\]++|\\.|"(?!""))*+(?:"{3,5})?|"(?:[^"\\\n]++|\\.)*+"?'
    r"|'{3}(?:[^']++|'(?!''))*+(?:'{3,5})?|'[^'\n]*+'?|#[^\n]*+",
    re.DOTALL,
)
# The parser's time or memory grows with the square of these.
_EXCESSES = {
    "a key has more than 12 dotted parts": re.compile(r"(?:\.[ \t]*+[\w-]++[ \t]*+){12}"),
    "a number or a key is longer than 400 characters": re.compile(r"(?<!\w)\w{401}"),
}


def read_toml(path: Path) -> dict[str, Any]:
    require_file(path)
    try:
        with open_bytes(path) as file:
            if len(file.read(_MOST_BYTES + 1)) > _MOST_BYTES:
                raise InputError(f"{path}: it is larger than the limit of {_MOST_BYTES >> 20} MiB; is it a data file?")
        text = b"".join(TextFile(path, None).blocks()).decode()
    except DAMAGE as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from None
    _refuse_excess(path, text)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: {clipped(str(error))}{_hint(text, str(error))}") from None
    except RecursionError:
        raise InputError(f"{path}: it is nested too deeply") from None


def _refuse_excess(path: Path, text: str) -> None:
    bare = _STRING_OR_COMMENT.sub(lambda found: "s" + "\n" * found[0].count("\n"), text)
    for cause, pattern in _EXCESSES.items():
        if found := pattern.search(bare):
            line = bare.count("\n", 0, found.start()) + 1
            raise InputError(f"{path}, line {line}: {cause}")


def _hint(text: str, complaint: str) -> str:
    place = re.search(r"at line (\d+)", complaint)
    line = text.split("\n")[int(place[1]) - 1] if place else ""
    if "\\" in line:
        return "; write a Windows path with / or in 'single quotes'"
    if re.search("[\u2018\u2019\u201c\u201d\u00a0]", line):
        return "; replace the curly quotes or non-breaking spaces with plain ones"
    return ""
