"""This version, and the releases that it still works with."""

from enum import IntEnum

VERSION = "0.2.0"
UNSTATED_VERSION = "0.1.0"
"""Of the first two releases, which do not tell theirs."""


class Edition(IntEnum):
    """The job keys that a release knows, and the rules by which it reads a file. A new rule needs a new edition."""

    FIRST = 1
    SECOND = 2
    """Codes for missing match in any letter case, and numbers by value. It added `where` and most of the formulas."""
    THIRD = 3
    """Labelled codes, dates and single-precision numbers compare by their meaning, and ids keep their case."""


CURRENT = Edition.THIRD
