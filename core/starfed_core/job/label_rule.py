"""Rules that turn a label into two classes."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from starfed_core.base.errors import InputError
from starfed_core.job.spelling import as_number, tidy

_COMPARISONS: dict[str, Callable[[Any, Any], Any]] = {
    ">=": operator.ge,
    "<=": operator.le,
    "==": operator.eq,
    "!=": operator.ne,
    ">": operator.gt,
    "<": operator.lt,
}
_IN_WORDS = {"greater than": ">", "less than": "<", "at least": ">=", "at most": "<="}


@dataclass(frozen=True)
class LabelRule:
    """Which labels are the positive class: `> 0`, `greater than 0`, `!= none`, or just the value."""

    sign: str
    value: str

    @classmethod
    def parse(cls, text: str) -> LabelRule:
        text = tidy(text)
        if not text:
            raise InputError('positive is empty; write a value or a rule such as "> 0"')
        for prefix in [*_COMPARISONS, *_IN_WORDS]:
            if text.startswith(prefix):
                value = text.removeprefix(prefix).strip()
                if prefix in ("==", "!=") or as_number(value) is not None:
                    return cls(_IN_WORDS.get(prefix, prefix), value)
        return cls("==", text)

    def compare(self, left: Any, right: Any) -> Any:
        return _COMPARISONS[self.sign](left, right)
