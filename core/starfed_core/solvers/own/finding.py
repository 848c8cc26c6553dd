"""Users' methods by name: those handed over in Python, and those that installed packages announce.

A job gives only the name, so it can choose among these and never import anything else.
"""

import contextlib
import inspect
from collections.abc import Callable, Generator, Iterator, Mapping
from contextvars import ContextVar
from functools import cache
from importlib.metadata import EntryPoints, entry_points
from types import MappingProxyType
from typing import Any

from starfed_core.base.errors import InputError, clipped, suggestion

ENTRY_POINT_GROUP = "starfed.methods"
type MethodFunction = Callable[..., Generator[Any, Any, object]]

_handed: ContextVar[Mapping[str, MethodFunction]] = ContextVar("handed", default=MappingProxyType({}))


@contextlib.contextmanager
def handing_over(methods: Mapping[str, MethodFunction]) -> Iterator[None]:
    token = _handed.set(methods)
    try:
        yield
    finally:
        _handed.reset(token)


@cache
def _announced() -> EntryPoints:
    return entry_points(group=ENTRY_POINT_GROUP)


def own_names() -> list[str]:
    """Nothing is imported for this."""
    return sorted({*_handed.get(), *_announced().names})


def find(name: str, options: Mapping[str, object]) -> MethodFunction:
    """The method, once it is known to take these options."""
    function = _handed.get()[name] if name in _handed.get() else _loaded(name)
    if not inspect.isgeneratorfunction(function):
        raise InputError(f"method {name!r} should be a generator function that takes the sites and a starting point")
    try:
        inspect.signature(function).bind(None, None, **options)
    except TypeError as error:
        raise InputError(clipped(f"method {name!r} {error}")) from None
    return function


def _loaded(name: str) -> object:
    homes = sorted({each.value for each in _announced().select(name=name)})
    if not homes:
        raise InputError(f"no method {name!r} is installed where the job runs{suggestion(name, own_names())}")
    if len(homes) > 1:
        raise InputError(f"method {name!r} is announced twice, as {homes[0]} and {homes[1]}; uninstall one")
    try:
        return _announced()[name].load()
    except Exception as error:
        raise InputError(f"method {name!r} cannot be loaded from {homes[0]}: {error!r}") from error
