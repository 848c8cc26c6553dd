"""Numbers of few digits, such as ages, scores and 0/1 flags, held in a quarter of the memory and given back exactly."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from starfed_core.base.arrays import Indices, Mask, Vector, narrowest, row_chunks

_MISSING, _MINUS_ZERO = -32768, -32767
_LARGEST = 32766
_UNITS = (1.0, 10.0, 100.0, 1000.0)
_TRIED_FIRST = 64


@dataclass(frozen=True)
class ShortNumbers:
    digits: NDArray[np.int16]
    unit: float
    """A number is its digits divided by this, which rounds just as reading its text did."""
    has_marks: bool
    """Whether any is missing, or is -0.0, which a checksum tells from 0."""

    def __getitem__(self, rows: Indices | slice) -> ShortNumbers:
        return replace(self, digits=self.digits[rows])

    @property
    def missing(self) -> Mask:
        return np.asarray(self.digits == _MISSING)

    def distinct(self) -> tuple[Vector, Indices]:
        """The numbers that occur, and each row's position among them. It needs no sorting."""
        keys, occurs = self.digits.view(np.uint16), np.zeros(2**16, bool)
        occurs[keys] = True
        found = np.flatnonzero(occurs)
        positions = np.zeros(2**16, narrowest(len(found)))
        positions[found] = np.arange(len(found))
        return replace(self, digits=found.astype(np.int16)).floats(), positions[keys]

    def floats(self) -> Vector:
        values: Vector = self.digits.astype(float) if self.unit == 1 else self.digits / self.unit
        if self.has_marks:
            values[self.missing], values[self.digits == _MINUS_ZERO] = np.nan, -0.0
        return values


def shortened(values: Vector) -> ShortNumbers | None:
    """None if some number has too many digits."""
    fitting = (_in_unit(values, unit) for unit in _UNITS if _digits(values[:_TRIED_FIRST], unit) is not None)
    return next(filter(None, fitting), None)


def _in_unit(values: Vector, unit: float) -> ShortNumbers | None:
    digits = np.empty(len(values), np.int16)
    for rows in row_chunks(len(values), 32):
        if (own := _digits(numbers := values[rows], unit)) is None:
            return None
        own[np.isnan(numbers)], own[(numbers == 0) & np.signbit(numbers)] = _MISSING, _MINUS_ZERO
        digits[rows] = own
    return ShortNumbers(digits, unit, bool(digits.min(initial=0) <= _MINUS_ZERO))


@np.errstate(all="ignore")
def _digits(values: Vector, unit: float) -> NDArray[np.int16] | None:
    scaled = values * unit
    digits = np.rint(scaled, out=scaled).clip(-_LARGEST, _LARGEST, out=scaled).astype(np.int16)
    is_kept = (np.divide(digits, unit, out=scaled) == values) | np.isnan(values)
    return digits if is_kept.all() else None
