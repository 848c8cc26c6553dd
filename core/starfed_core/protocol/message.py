"""Typed messages: frozen classes whose fields are annotated with their place on the wire."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self, get_args, get_type_hints

from starfed_core.base.errors import BadMessage
from starfed_core.protocol.disclosure import Disclosure
from starfed_core.protocol.envelope import Payload
from starfed_core.protocol.ledger import Layout
from starfed_core.protocol.slots import Restriction, Slot


class _Field(NamedTuple):
    name: str
    slot: Slot
    is_required: bool


type _Reader = tuple[str, Callable[[Payload, int], Any], bool]


class _Form:
    """What the annotations of a class say, arranged so that a message costs nothing for the fields that it lacks."""

    def __init__(self, kind: type) -> None:
        hints, self.fields = get_type_hints(kind, include_extras=True), list[_Field]()
        for each in dataclasses.fields(kind):
            value_type, slot = get_args(hints[each.name])
            self.fields.append(_Field(each.name, slot, type(None) not in get_args(value_type)))
        self.blank = dict.fromkeys(each.name for each in self.fields)
        self.writers = {name: slot.put for name, slot, _ in self.fields}
        self.disclosing = [(name, slot) for name, slot, _ in self.fields if slot.may_disclose()]
        self.always_read: list[_Reader] = []
        self.read_if_named: dict[str, list[_Reader]] = {}
        for name, slot, is_required in self.fields:
            is_always_read = is_required or not slot.sign
            readers = self.always_read if is_always_read else self.read_if_named.setdefault(slot.sign, [])
            readers.append((name, slot.take, is_required))


class _Forms(dict[type, _Form]):
    def __missing__(self, kind: type) -> _Form:
        return self.setdefault(kind, _Form(kind))


_FORMS = _Forms()


def slots_of(kind: type) -> list[_Field]:
    return _FORMS[kind].fields


@dataclass(frozen=True)
class Message:
    """Each field is `Annotated[type, slot]`. One that may be None is optional, and None is not sent."""

    def put(self, envelope: Payload, restrict: Restriction | None = None) -> None:
        writers = _FORMS[type(self)].writers
        for name, value in self.__dict__.items():
            if value is not None and name in writers:
                writers[name](envelope, value, restrict)

    @classmethod
    def take(cls, envelope: Payload, size: int) -> Self:
        """Checks what a peer sent. Parts that this release does not know are passed over."""
        form = _FORMS[cls]
        values, readers = form.blank.copy(), form.always_read
        for name in (*envelope.numbers, *envelope.vectors):
            if name in form.read_if_named:
                readers = readers + form.read_if_named[name]
        for name, read, is_required in readers:
            values[name] = value = read(envelope, size)
            if value is None and is_required:
                raise BadMessage(f"its {name.replace('_', ' ')} is missing")
        message = object.__new__(cls)  # a frozen class's own __init__ is slow, and this runs twice a round
        object.__setattr__(message, "__dict__", values)
        return message

    @classmethod
    def add(cls, messages: Sequence[Self], layout: Layout) -> Self:
        """The sum over all sites, in their order. A field that any site left out has none."""
        sums = {}
        for name, slot, _ in slots_of(cls):
            values = [getattr(message, name) for message in messages]
            sums[name] = None if any(value is None for value in values) else slot.add(values, layout)
        return cls(**sums)

    def disclosures(self) -> set[Disclosure]:
        """What this very message gives away, read from the fields that it holds."""
        kinds: set[Disclosure] = set()
        for name, slot in _FORMS[type(self)].disclosing:
            if (value := getattr(self, name)) is not None:
                kinds |= slot.disclosures(value)
        return kinds

    @classmethod
    def may_disclose(cls) -> set[Disclosure]:
        """What a message of this class can give away."""
        return {kind for _, slot, _ in slots_of(cls) for kind in slot.may_disclose()}

    def without(self, kind: Disclosure) -> Self:
        withheld: dict[str, Any] = {name: None for name, slot, _ in slots_of(type(self)) if slot.discloses is kind}
        return replace(self, **withheld)


class Group(Slot):
    """Fields that come together or not at all. On the wire they lie beside the message's others."""

    def __init__(self, kind: type[Message]) -> None:
        super().__init__(kind.__name__)
        self.kind = kind

    @property
    def sign(self) -> str:
        return slots_of(self.kind)[0].slot.sign

    def put(self, envelope: Payload, value: Message, restrict: Restriction | None) -> None:
        value.put(envelope, restrict)

    def take(self, envelope: Payload, size: int) -> Message | None:
        is_present = slots_of(self.kind)[0].slot.take(envelope, size) is not None
        return self.kind.take(envelope, size) if is_present else None

    def add(self, values: list[Message], layout: Layout) -> Message:
        return self.kind.add(values, layout)

    def disclosures(self, value: Message) -> set[Disclosure]:
        return value.disclosures()

    def may_disclose(self) -> set[Disclosure]:
        return self.kind.may_disclose()
