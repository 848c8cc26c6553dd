"""Reading the documents of a run's results, and telling a damaged one from one of a later Starfed."""

import json
import re
from collections.abc import Callable, Mapping
from typing import Any

from starfed_core.base.errors import BadMessage, InputError
from starfed_core.base.version import VERSION
from starfed_core.design.description import DESCRIPTION_FORMAT
from starfed_core.results.document import RESULT_FORMAT
from starfed_core.results.model import MODEL_FORMAT

_FORMATS = {"result.json": RESULT_FORMAT, "model.json": MODEL_FORMAT, "description.json": DESCRIPTION_FORMAT}


class FromLaterVersion(InputError):
    """The file may well be whole."""


def damaged(path: str, is_there: bool) -> InputError:
    fault = "damaged" if is_there else "missing"
    return InputError(f"the hub's {path} is {fault}; have it put back from a backup, or submit the job again")


def read_document[Parsed](files: Mapping[str, bytes], path: str, parse: Callable[[str], Parsed]) -> Parsed:
    try:
        return parse(files[path].decode())
    except KeyError, ValueError, BadMessage:
        if path in files and _is_later(files, path):
            raise FromLaterVersion(f"the hub's {path} cannot be read; it may run a later version of Starfed") from None
        raise damaged(path, path in files) from None


def _is_later(files: Mapping[str, bytes], path: str) -> bool:
    """By its format, or by the version that ran the job, which may know further values in the same format."""
    if not isinstance(format := (own := _table(files[path])).get("format"), int):
        return False
    version = own.get("version") or _table(files.get("result.json", b"")).get("version", "")
    return format > _FORMATS[path.rpartition("/")[2]] or _numbers(str(version)) > _numbers(VERSION)


def _table(content: bytes) -> dict[str, Any]:
    try:
        return table if isinstance(table := json.loads(content), dict) else {}
    except ValueError, RecursionError:
        return {}


def _numbers(version: str) -> list[int]:
    return [int(each) for each in re.findall(r"[0-9]{1,9}", version)[:3]]
