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
    sources = job.data.without_fits().roles.sources(columns)  # fitted() is a given column to its model
    if _key(variable) not in map(_key, (*columns, *sources)):
        raise _unknown("variable", variable, sources or columns)


def check_term(job: Job, loss: Loss, term: str, is_whole_allowed: bool = False, may_be_threshold: bool = True) -> None:
    """Raises `InputError` if no coefficient of this job's model can have that name, whatever levels the sites have.

    `is_whole_allowed`: it may also be a whole spline or polynomial.
    """
    if (terms := _written_terms(job)) is None:
        return
    key = _key(term)
    if may_be_threshold and loss.label_kind is LabelKind.MANY_CLASSES and not loss.is_by_class and "|" in key:
        return
    after_class = [key[found.end() :] for found in re.finditer(":", key)] if loss.is_by_class else []
    products = [{_key(each.name) for each in own} for own in terms]
    if is_whole_allowed:
        bases = {name: each.expression.text for name, each in job.data.roles.derived.items() if each.index}
        products += [{_key(bases.get(each.column, each.name)) for each in own} for own in terms]
    for text in (key, *after_class):
        if text in _INTERCEPTS or any(_is_product(text, names) for names in products):
            return
    raise _unknown("term", term, [":".join(each.name for each in own) for own in terms])


def find_terms(term: str, names: Sequence[str], labels: Sequence[str]) -> list[int]:
    """The place of a coefficient among a fit's, or else of all that have this label: their term of the formula.

    Case, spaces and the order of a product count only where they decide.
    """
    for known in (names, labels):
        if term in known:
            return [at for at, name in enumerate(known) if name == term]
    wanted = _parts(term)
    for known in (names, labels):
        if len(found := {name for name in known if _parts(name) == wanted}) == 1:
            return [at for at, name in enumerate(known) if name in found]
    raise _unknown("term", term, names)


def find_term(term: str, names: Sequence[str], labels: Sequence[str] = ()) -> int:
    """A factor of two levels can go by its label too."""
    first, *others = found = find_terms(term, names, labels)
    if others:
        own = listing((names[at] for at in found), _MOST_LISTED)
        raise InputError(f"the term {term[:200]!r} stands for several coefficients; name one of {own}")
    return first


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
