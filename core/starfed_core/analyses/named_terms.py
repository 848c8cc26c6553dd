"""The terms and variables that an analysis names in the fit that it rests on.

Only the sites know a factor's levels, and the columns behind `.`. All else is checked before any site is asked.
"""

import re
from collections.abc import Collection, Sequence

from starfed_core.base.errors import InputError, listing, suggestion
from starfed_core.job.formula import parse_formula
from starfed_core.job.spelling import name_key
from starfed_core.job.tables import Job
from starfed_core.job.variables import Product, Variable
from starfed_core.maths.loss import LabelKind, Loss

_MOST_LISTED = 40
_INTERCEPTS = ("intercept", "(intercept)")


def check_variable(job: Job, variable: str) -> None:
    """Raises `InputError` if no term of this job's model can be made from that column."""
    if (terms := _written_terms(job)) is None:
        return
    columns = list(dict.fromkeys(each.column for term in terms for each in term))
    sources = job.data.roles.sources(columns)
    if _key(variable) not in map(_key, (*columns, *sources)):
        raise _unknown("variable", variable, sources or columns)


def check_term(job: Job, loss: Loss, term: str) -> None:
    """Raises `InputError` if no coefficient of this job's model can have that name, whatever levels the sites have."""
    if (terms := _written_terms(job)) is None:
        return
    key = _key(term)
    if loss.label_kind is LabelKind.MANY_CLASSES and not loss.is_by_class and "|" in key:  # a threshold
        return
    after_class = [key[found.end() :] for found in re.finditer(":", key)] if loss.is_by_class else []
    products = [{_key(each.name) for each in own} for own in terms]
    for text in (key, *after_class):
        if text in _INTERCEPTS or any(_is_product(text, names) for names in products):
            return
    raise _unknown("term", term, [":".join(each.name for each in own) for own in terms])


def find_term(term: str, names: Sequence[str], labels: Sequence[str] = ()) -> int:
    """Its place among a fit's coefficients. Case, spaces and the order of a product count only where they decide.

    `labels` are the formula's terms that those belong to, by which a factor of two levels can go too.
    """
    if term in names:
        return names.index(term)
    wanted = _parts(term)
    for known in (names, labels):
        found = [at for at, name in enumerate(known) if _parts(name) == wanted]
        if len(found) == 1:
            return found[0]
        if found:
            own = listing((names[at] for at in found), _MOST_LISTED)
            raise InputError(f"the term {term[:200]!r} stands for several coefficients; name one of {own}")
    raise _unknown("term", term, names)


def _written_terms(job: Job) -> Sequence[Product] | None:
    """None if the sites' files decide them."""
    if job.data.formula:
        formula = parse_formula(job.data.formula)
        return None if formula.has_dot else formula.terms
    return [(Variable(name),) for name in job.data.features] if job.data.features else None


def _key(name: str) -> str:
    return name_key(name).replace(" ", "").replace("`", "")


def _parts(name: str) -> list[str]:
    return sorted("intercept" if each in _INTERCEPTS else each for each in _key(name).split(":"))


def _is_product(text: str, names: set[str]) -> bool:
    """Of all these variables, in any order, and each perhaps with a level."""
    for name in names:
        if text.startswith(name) and (rest := re.match(r"(\[.*?\])?(:|$)", text[len(name) :])):
            left, others = text[len(name) + rest.end() :], names - {name}
            if _is_product(left, others) if others else not left:
                return True
    return False


def _unknown(what: str, name: str, known: Collection[str]) -> InputError:
    hint = suggestion(name, known) or "."
    has = f"Its {what}s are {listing(known, _MOST_LISTED)}" if known else "It has only an intercept"
    return InputError(f"the model has no {what} {name[:200]!r}{hint} {has}")
