"""Checked tables of settings, and errors that point at the key."""

from collections.abc import Mapping
from typing import Annotated, Any, Self, get_args

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from starfed_core.base import limits
from starfed_core.base.errors import InputError, clipped, suggestion

Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Probability = Annotated[float, Field(ge=0, le=1)]
Count = Annotated[int, Field(ge=1)]

_DEEPEST, _INTEGER_BITS = 16, 256
_MOST_ENTRIES, _LONGEST_TEXT = 2 * limits.AGENTS, 10 * limits.FORMULA_LENGTH


class Settings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False, defer_build=True)

    @classmethod
    def check(cls, tables: Mapping[str, Any], source: str) -> Self:
        try:
            _refuse_excess(tables, ())
            return cls.model_validate(dict(tables))
        except ValidationError as error:
            raise InputError(clipped(f"{source}: {_explain(cls, error)}")) from None
        except InputError as error:
            raise InputError(clipped(f"{source}: {error}")) from None


def _refuse_excess(value: object, place: tuple[str, ...]) -> None:
    """What no job needs, and what would be slow to check, to send or to print."""
    cause = None
    if len(place) > _DEEPEST:
        cause = "it is nested too deeply"
    elif isinstance(value, int) and value.bit_length() > _INTEGER_BITS:
        cause = "the number is too large"
    elif isinstance(value, str) and len(value) > _LONGEST_TEXT:
        cause = f"the text is longer than the limit of {_LONGEST_TEXT:,} characters"
    elif isinstance(value, Mapping | list) and len(value) > _MOST_ENTRIES:
        cause = f"it has more than the limit of {_MOST_ENTRIES:,} entries"
    elif isinstance(value, Mapping):
        for key, entry in value.items():
            _refuse_excess(entry, (*place, str(key)))
    elif isinstance(value, list):
        for entry in value:
            _refuse_excess(entry, (*place, ""))
    if cause:
        raise InputError(f"{'.'.join(filter(None, place)) or 'the top table'}: {cause}")


def _explain(root: type[Settings], error: ValidationError) -> str:
    complaints: dict[str, list[str]] = {}
    for entry in error.errors():
        place, table = _locate(root, entry["loc"])
        if entry["type"] == "extra_forbidden":
            key = str(entry["loc"][-1])
            return f"unknown key {'.'.join([*place, key])!r}{_hint(root, table, key)}"
        message = entry["msg"].removeprefix("Value error, ").replace("Input should be", "should be")
        complaints.setdefault(".".join(place), []).append(message)
    return "; ".join(
        (f"{key}: " if key else "") + ", or ".join(dict.fromkeys(messages)) for key, messages in complaints.items()
    )


def _hint(root: type[Settings], table: type[Settings], key: str) -> str:
    for name, entry in root.model_fields.items():
        other = _table_in(entry.annotation)
        if other and key in other.model_fields:
            return f"; it belongs under [{name}]"
    return suggestion(key, table.model_fields)


def _locate(root: type[Settings], location: tuple[int | str, ...]) -> tuple[list[str], type[Settings]]:
    """The keys in a pydantic location, which also holds union members, and the table that they lead to."""
    place, table = [], root
    for step in map(str, location):
        if step in table.model_fields:
            place.append(step)
            table = _table_in(table.model_fields[step].annotation) or table
    return place, table


def _table_in(annotation: Any) -> type[Settings] | None:
    if isinstance(annotation, type) and issubclass(annotation, Settings):
        return annotation
    return next(filter(None, map(_table_in, get_args(annotation))), None)
