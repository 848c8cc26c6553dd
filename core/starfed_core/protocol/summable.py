"""A typed reply as fixed-point numbers, so that masked replies add up exactly; and their sum as a typed reply."""

from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from starfed_core.base.errors import BadMessage, Overflow
from starfed_core.maths.packed import PackedMatrix
from starfed_core.protocol.disclosure import Disclosure
from starfed_core.protocol.documents import Units
from starfed_core.protocol.fixed_point import BROAD, COUNTS, NARROW, WIDE, Limbs, Ring
from starfed_core.protocol.message import Group, Message, slots_of
from starfed_core.protocol.operation import Operation
from starfed_core.protocol.slots import Array, Exact, Length, Number, Slot, Triangle

SPOILT = "spoilt"
"""A part of every sum: how many sites sent random numbers for values that did not fit, or that they withhold."""

_COUNTED = (
    Disclosure.EXTREME_ROWS,
    Disclosure.FINDINGS,
    Disclosure.COUNTS,
    Disclosure.ROW_COUNT,
    Disclosure.HISTOGRAMS,
)
_NOISY = (Disclosure.NOISY_GRADIENT, Disclosure.NOISY_MOMENTS, Disclosure.NOISY_MATRIX)
_ENDLESS_LOSS = 0.25
"""A loss of this share of its ring's bound stands for infinity, as along a line search."""


@dataclass(frozen=True)
class Part:
    ring: Ring
    limbs: Limbs
    is_random: NDArray[np.bool_]
    """Entries that must be filled with random numbers, so that the other sites' sum does not show."""


class Scaling:
    """The ring and the unit of each part of one operation's reply. Both ends work it out alike."""

    def __init__(self, operation: Operation[Any], units: Units | None) -> None:
        self._operation, self._units = operation, units
        self.slots = {slot.wire_name: slot for slot in _leaves(operation.reply)}

    def ring(self, name: str) -> Ring:
        if name == SPOILT or self.slots[name].discloses in _COUNTED:
            return COUNTS
        if self._exponents(slot := self.slots[name]) is None:
            return WIDE
        return BROAD if slot.discloses in (Disclosure.LOSS, Disclosure.LIKELIHOOD_SUMS) else NARROW

    def encode(self, reply: Message, is_withheld: bool = False) -> dict[str, Part]:
        values = dict(_values(reply))
        try:
            parts = {name: self._encoded(name, each) for name, each in values.items()}
        except Overflow:
            is_withheld = True
        if is_withheld:
            parts = {name: _random(self.ring(name), len(each)) for name, each in values.items()}
        return parts | {SPOILT: Part(COUNTS, COUNTS.encode(np.array([1.0 * is_withheld])), np.zeros(1, bool))}

    def decode(self, sums: dict[str, Limbs], sites: int) -> Message:
        if not 0 <= (spoilt := COUNTS.decode(sums[SPOILT])[0]) <= sites:
            raise BadMessage("the sites' masks do not cancel")
        if spoilt:
            raise Overflow("a site's values are not finite, or do not fit the range of a secure sum; rescale the data")
        return self._built(self._operation.reply, sums)

    def _exponents(self, slot: Slot) -> NDArray[np.int64] | int | None:
        kind, units = slot.discloses, self._units
        if kind in _NOISY:
            return 8
        if units and kind in (Disclosure.LOSS, Disclosure.LIKELIHOOD_SUMS):
            # Sums for the deviance hold both losses, which may be tiny, and logarithms.
            loss = 2 * units.slope - units.curvature
            return loss if kind is Disclosure.LOSS else min(max(loss, -40), 40) + min(max(units.total_weight, -20), 40)
        if units is None or not isinstance(slot, Array | Triangle):
            return None
        if kind is Disclosure.HELD_OUT_SUMS:
            return units.weight
        if slot.length is Length.ANY:
            return None
        own = np.array(units.coordinates, dtype=np.int64)
        if isinstance(slot, Triangle):
            is_meat = kind is Disclosure.SQUARED_GRADIENTS
            size = 2 * units.slope + units.weight + units.total_weight if is_meat else units.curvature
            return np.asarray(np.add.outer(own, own)[np.tril_indices(len(own))] + size)
        if kind is Disclosure.CURVATURE_PRODUCT:
            reach = np.abs(np.ldexp(vars(self._operation)["direction"], own)).max()
            return own + units.curvature + int(np.frexp(reach)[1])
        by_kind = {Disclosure.GRADIENT: own + units.slope, Disclosure.CURVATURE_DIAGONAL: 2 * own + units.curvature}
        return by_kind.get(kind) if kind else None

    def _unit(self, name: str, count: int) -> NDArray[np.int64] | int:
        exponents = self._exponents(self.slots[name]) if self.ring(name) in (NARROW, BROAD) else 0
        if isinstance(exponents, np.ndarray) and len(exponents) != count:
            raise BadMessage("its units do not fit the plan")
        return 0 if exponents is None else exponents

    def _encoded(self, name: str, values: Any) -> Part:
        ring, slot = self.ring(name), self.slots[name]
        if isinstance(slot, Exact):
            limbs = ring.encode_exactly([each or Fraction(0) for each in values])
            return Part(ring, limbs, np.array([each is None for each in values], bool))
        scaled = np.ldexp(values, -self._unit(name, len(values)))
        if slot.discloses is Disclosure.LOSS:
            scaled = np.where(np.isfinite(values), np.minimum(scaled, _ENDLESS_LOSS * ring.bound), values)
        return Part(ring, ring.encode(scaled), np.zeros(len(values), bool))

    def _built(self, kind: type[Message], sums: dict[str, Limbs]) -> Message:
        fields: dict[str, Any] = {}
        for name, slot, is_required in slots_of(kind):
            if isinstance(slot, Group):
                is_present = next(_leaves(slot.kind)).wire_name in sums
                fields[name] = self._built(slot.kind, sums) if is_present else None
            else:
                fields[name] = self._decoded(slot, sums[slot.wire_name]) if slot.wire_name in sums else None
            if fields[name] is None and is_required:
                raise BadMessage(f"its {name.replace('_', ' ')} is missing")
        return kind(**fields)

    def _decoded(self, slot: Slot, limbs: Limbs) -> Any:
        ring = self.ring(slot.wire_name)
        if isinstance(slot, Exact):
            return ring.decode_exactly(limbs)
        values = np.ldexp(scaled := ring.decode(limbs), self._unit(slot.wire_name, len(limbs)))
        if slot.discloses is Disclosure.LOSS:
            values[scaled >= _ENDLESS_LOSS * ring.bound / 2] = 1e300
        if isinstance(slot, Number) and len(values) != 1:
            raise BadMessage(f"its {slot.wire_name!r} is not one number")
        return (
            float(values[0])
            if isinstance(slot, Number)
            else PackedMatrix(values)
            if isinstance(slot, Triangle)
            else values
        )


def _random(ring: Ring, count: int) -> Part:
    return Part(ring, np.zeros((count, ring.limbs), np.int64), np.ones(count, bool))


def _leaves(kind: type[Message]) -> Iterator[Slot]:
    for _, slot, _ in slots_of(kind):
        if isinstance(slot, Group):
            yield from _leaves(slot.kind)
        elif isinstance(slot, Number | Array | Triangle | Exact):
            yield slot
        else:
            raise BadMessage("its answer has no sum over sites, so it is no part of secure sums")


def _values(message: Message) -> Iterator[tuple[str, Any]]:
    for name, slot, _ in slots_of(type(message)):
        if (value := getattr(message, name)) is None:
            continue
        if isinstance(slot, Group):
            yield from _values(value)
        elif isinstance(slot, Number):
            yield slot.wire_name, np.array([value], dtype=float)
        else:
            yield slot.wire_name, value.packed() if isinstance(slot, Triangle) else value
