"""Each class of message gets its own functions to write and read it, made from text as `dataclasses` makes `__init__`.

A loop over the fields takes twice as long, four times in every round. The text holds only names from our own classes.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from starfed_core.base.errors import BadMessage
from starfed_core.protocol.envelope import Payload
from starfed_core.protocol.slots import Header, Restriction, Slot


class Field(NamedTuple):
    name: str
    slot: Slot
    is_required: bool


def writer(fields: Sequence[Field]) -> Callable[[Any, Payload, Restriction | None], None]:
    """It puts those of a message's fields that are not None into an envelope."""
    lines = ["pass"]
    for name, slot, _ in fields:
        is_header = isinstance(slot, Header)
        put = f"envelope.{slot.wire_name} = value" if is_header else f"slot_{name}.put(envelope, value, restrict)"
        lines.append(f"if (value := message.{name}) is not None: {put}")
    return _function("message, envelope, restrict", lines, fields)


def reader(fields: Sequence[Field]) -> Callable[[Payload, int], dict[str, Any]]:
    """It gives every field's value, by name."""
    lines = ["numbers, vectors = envelope.numbers, envelope.vectors"]
    for name, slot, is_required in fields:
        take = f"envelope.{slot.wire_name}" if isinstance(slot, Header) else f"slot_{name}.take(envelope, size)"
        if slot.sign and not is_required:
            take += f" if {slot.sign!r} in numbers or {slot.sign!r} in vectors else None"
        lines.append(f"value_{name} = {take}")
        if is_required:
            lines.append(f"if value_{name} is None: raise BadMessage('its {name.replace('_', ' ')} is missing')")
    values = ", ".join(f"{each.name!r}: value_{each.name}" for each in fields)
    return _function("envelope, size", [*lines, f"return {{{values}}}"], fields)


def _function(parameters: str, lines: list[str], fields: Sequence[Field]) -> Callable[..., Any]:
    names: dict[str, Any] = {f"slot_{name}": slot for name, slot, _ in fields}
    names["BadMessage"] = BadMessage
    exec("\n    ".join([f"def unrolled({parameters}):", *lines]), names)
    function: Callable[..., Any] = names["unrolled"]
    return function
