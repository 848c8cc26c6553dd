"""The errors that Starfed raises on purpose."""

import contextlib
import difflib
import re
from collections.abc import Iterable, Iterator

from starfed_core.base import limits
from starfed_core.base.version import VERSION

_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f\u061c\u2028-\u202e\u2066-\u2069\ud800-\udfff]")

DATA_CHANGED = "its data has changed since the run began; put the old data back, or start anew in another folder"


class InputError(Exception):
    """Bad input. The message may cross the wire; `private` quotes data and stays at the site."""

    def __init__(self, message: str, private: str = "") -> None:
        super().__init__(message)
        self.private = private

    def in_full(self) -> str:
        return f"{self} ({self.private})" if self.private else str(self)


class Outage(InputError):
    """A site's file, database or disk is away, and may come back."""


class SiteError(InputError):
    """One site's error, which no other site may see."""

    def __init__(self, site: str, cause: str, is_older: bool = False) -> None:
        remark = f" (that site runs an older Starfed; if {VERSION} would take this job, upgrade it there)" * is_older
        super().__init__(f"site {site!r}: {cause[:2000]}{remark}")
        self.site, self.cause, self.is_older = site, cause, is_older

    def __reduce__(self) -> tuple[type[SiteError], tuple[str, str, bool]]:
        return SiteError, (self.site, self.cause, self.is_older)  # a benchmark's workers pass errors back


class BadMessage(Exception):
    """A message that breaks the protocol. Nothing of it has been applied."""


class Overflow(Exception):
    """A step reached a point where the objective is not finite."""


@contextlib.contextmanager
def blamed_on(source: str) -> Iterator[None]:
    """Name the file, or other source, in any `InputError` raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error}", error.private) from None


@contextlib.contextmanager
def passing_over_faults() -> Iterator[None]:
    """Any `InputError` but an outage, after which the same attempt could succeed."""
    try:
        yield
    except Outage:
        raise
    except InputError:
        return


def suggestion(word: str, known: Iterable[str]) -> str:
    near = difflib.get_close_matches(word, list(known), n=1) if len(word) <= limits.NAME_LENGTH else []
    return f"; did you mean {near[0]!r}?" if near else ""


def listing(names: Iterable[str], most: int = 8) -> str:
    names = list(names)
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + more


def clipped(text: str, most: int = 2000) -> str:
    """Both ends of a long message, since it starts with the place and ends with the remedy."""
    return text if len(text) <= most else f"{text[: most // 2]} ... {text[-(most // 2) :]}"


def printable(text: str) -> str:
    """Text with control characters spelled out, so that it cannot forge a line or steer a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def without_controls(text: str) -> str:
    """For text that is data still: joiners and unusual spaces, which `printable` spells out too, are kept."""
    return _CONTROLS.sub(lambda found: printable(found[0]), text)


def missing_extra(extra: str, purpose: str) -> InputError:
    return InputError(f'{purpose} needs an extra; in a clone of Starfed run: pip install ".[{extra}]"')
