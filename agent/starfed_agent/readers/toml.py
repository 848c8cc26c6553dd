"""Job and benchmark files."""

import re
import tomllib
from pathlib import Path
from typing import Any

from starfed_agent.readers import require_file
from starfed_agent.readers.text import TextFile
from starfed_core.base.errors import InputError


def read_toml(path: Path) -> dict[str, Any]:
    require_file(path)
    text = b"".join(TextFile(path, None).blocks()).decode()
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: {error}{_hint(text, str(error))}") from None
    except RecursionError:
        raise InputError(f"{path}: it is nested too deeply") from None


def _hint(text: str, complaint: str) -> str:
    place = re.search(r"at line (\d+)", complaint)
    line = text.split("\n")[int(place[1]) - 1] if place else ""
    if "\\" in line:
        return "; write a Windows path with / or in 'single quotes'"
    if re.search("[\u2018\u2019\u201c\u201d\u00a0]", line):
        return "; replace the curly quotes or non-breaking spaces with plain ones"
    return ""
