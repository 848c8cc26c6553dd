"""From the sites' descriptions to one design: columns matched by name, levels and classes united."""

import math
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from starfed_core.base import limits
from starfed_core.base.arrays import Indices, Vector
from starfed_core.base.errors import BadMessage, InputError, listing
from starfed_core.design.coding import code_terms, in_job_order
from starfed_core.design.value_labels import codes_by_label, united_labels
from starfed_core.job.data_table import Selection
from starfed_core.job.formula import Formula, with_dot
from starfed_core.job.spelling import as_number, level_key, level_order, name_key, positions_by_key
from starfed_core.job.variables import Variable
from starfed_core.maths.loss import LabelKind, Loss
from starfed_core.protocol.documents import Column, Description, Design, Factor
from starfed_core.protocol.moments import Moments
from starfed_core.protocol.operations.describing import SiteDescription
from starfed_core.protocol.operations.first_reply import FirstReply

_KINDS = {"table": "a table", "sparse": "LIBSVM data", "block": "a block"}


@dataclass(frozen=True)
class Site:
    name: str
    description: Description
    support: Indices
    """The columns that are not all zero here; `moments` covers only those."""
    moments: Moments
    first_reply: FirstReply | None = None
    """If it holds sums."""

    @classmethod
    def bare(cls, name: str, description: Description) -> Site:
        """With no figures."""
        return cls(name, description, np.zeros(0, dtype=int), Moments.empty(0, description.rows))

    @classmethod
    def read(cls, name: str, reply: SiteDescription) -> Site:
        description = reply.description
        if description.kind == "table" and description.width != len(description.columns):
            raise BadMessage("its description miscounts its columns")
        if description.kind in ("table", "sparse"):
            moments = Moments.read(reply.moments, description.rows, description.width)
        else:
            moments = Moments.empty(0)
        support = np.flatnonzero(moments.nonzero)
        first = reply if isinstance(reply, FirstReply) and reply.sums else None
        return cls(name, description, support, moments.take(support), first)


def common_kind(sites: list[Site]) -> str:
    first, kinds = sites[0], [site.description.kind.replace("nonconvex", "function") for site in sites]
    for site, kind in zip(sites, kinds, strict=True):
        if kind != kinds[0]:
            holds = [f"{s.name!r} holds {_KINDS.get(s.description.kind, 'a function')}" for s in (first, site)]
            raise InputError("the sites' data differ in kind: " + " and ".join(holds))
    return kinds[0]


def agree_on_design(sites: list[Site], selection: Selection, intercept: bool) -> tuple[Design, Moments | None]:
    """The design, and its columns' moments unless interactions make them a further question for the sites."""
    if common_kind(sites) == "sparse":
        return _sparse_design(sites)
    keep_case = selection.letter_case == "keep"
    columns, moments = unite_columns(sites, keep_case)
    if selection.formula:
        formula = with_dot(selection.formula, [each.name for each in columns])
    else:
        products = tuple((Variable(name),) for name in selection.features or [c.name for c in columns])
        formula, intercept = Formula("", products), True
    position = positions_of(columns, formula.variables, keep_case)
    if unknown := [v.name for v in formula.variables if name_key(v.name, keep_case) not in position]:
        raise InputError(f"no site describes the column {unknown[0]!r}")
    index_of = {variable: position[name_key(variable.name, keep_case)] for variable in formula.variables}
    levels = {
        each: in_job_order(each.column, columns[at].levels, selection, labels_of(sites, each.column))
        if columns[at].levels is not None
        else None
        for each, at in index_of.items()
    }
    terms = code_terms(formula, levels, intercept)
    design = Design(terms=terms, keep_case=keep_case)
    check_size(design.width)
    if repeated := [name for name, count in Counter(design.names()).items() if count > 1]:
        raise InputError(f"two terms would both be named {repeated[0]!r}; rename one of the columns")
    if any(len(term) > 1 for term in terms):
        return design, None
    parts = []
    for (factor,) in terms:
        index, counts = index_of[factor.variable], levels[factor.variable]
        if counts is None:
            parts.append(moments.take(slice(index, index + 1)))
        else:
            parts.append(Moments.of_indicators(moments.rows, np.array([*counts.values()], float)[factor.first :]))
    return design, Moments.side_by_side(moments.rows, parts)


def labels_of(sites: list[Site], column: str) -> dict[str, str]:
    return united_labels((site.description for site in sites if site.description.values), column)


def relative_spreads(sites: list[Site], design: Design) -> Vector:
    """For each of the design's columns, roughly the share of its length that would remain if its variables were
    centred before they were multiplied: small for a calendar year, and far smaller for its cube."""
    if design.indices:
        return np.ones(design.width)
    columns, moments = unite_columns(sites, design.keep_case)
    shares = np.sqrt(moments.variance / np.maximum(moments.variance + moments.mean**2, 1e-300))
    position = positions_of(columns, [each.variable for term in design.terms for each in term], design.keep_case)

    def share_of(factor: Factor) -> float:
        power = max(factor.power, 1.0)
        return (
            1.0
            if factor.levels
            else float(shares[position[name_key(factor.variable.name, design.keep_case)]] / power) ** power
        )

    return np.repeat([math.prod(map(share_of, term)) for term in design.terms], design.term_widths)


def positions_of(columns: list[Column], variables: Iterable[Variable], keep_case: bool) -> dict[str, int]:
    """Among the united columns, by the key of the job's spelling."""
    return positions_by_key([[each.name for each in variables], [column.name for column in columns]], keep_case)[1]


def check_size(coefficients: int) -> None:
    if coefficients > limits.COEFFICIENTS:
        raise InputError(f"the model would have {coefficients:,} coefficients; the limit is {limits.COEFFICIENTS:,}")


def holds_proportions(sites: list[Site], classes: list[str], selection: Selection, loss: Loss) -> bool:
    """A site with only one or two distinct proportions cannot tell them from classes, and names them."""
    are_shares = all(0 <= (-1 if (value := as_number(each)) is None else value) <= 1 for each in classes)
    is_flagged = any(site.description.has_proportions for site in sites)
    return are_shares and (is_flagged or (len(classes) > 2 and loss.takes_proportions(selection)))


def unite_classes(sites: list[Site], keep_case: bool) -> Column:
    labels = [site.description.label or Column(name="label") for site in sites]
    return Column(name=labels[0].name, levels=_unite_levels(sites, labels, keep_case))


def check_label_codes(sites: list[Site], name: str, loss: Loss) -> dict[tuple[str, ...], str]:
    """Gives a site for each set of classes."""
    by_coding = {tuple(sorted(own.levels or ())): site.name for site in sites if (own := site.description.label)}
    if loss.label_kind is LabelKind.TWO_CLASSES and {("0", "1"), ("1", "2")} <= by_coding.keys():
        shifted = by_coding["1", "2"]
        raise InputError(
            f"the label {name!r} has 3 values over all sites: it is 0 or 1 at site "
            f"{by_coding['0', '1']!r}, but 1 or 2 at "
            f"site {shifted!r}, so no rule or condition can mean the same at both. If 2 is the event there, write "
            f'recode = {{ "{name}" = {{ 1 = 0, 2 = 1 }} }} under [data.sites."{shifted}"]'
        )
    return by_coding


def agree_on_classes(sites: list[Site], selection: Selection, loss: Loss) -> list[str]:
    """The label's classes in order, so that of two the greater is the positive one."""
    classes = list(united := unite_classes(sites, selection.letter_case == "keep").levels or {})
    name = selection.label_name or "label"
    value_labels = {} if selection.positive else labels_of(sites, name)
    if not selection.positive:
        classes = list(in_job_order(name, united, selection, value_labels, by_code=not loss.is_by_class) or ())
    label = f"the label {selection.label_name!r}" if selection.label_name else "the label"
    if holds_proportions(sites, classes, selection, loss):
        return ["0", "1"]
    by_coding = check_label_codes(sites, name, loss)
    is_declared = bool(selection.positive or selection.declared(selection.levels, name))
    codes = [codes_by_label(value_labels).get(level_key(each), each) for each in classes]
    if own := loss.classes_of(classes if is_declared else codes, is_declared):
        spelt = dict(zip(codes, classes, strict=True))
        return own if is_declared else [spelt.get(each, each) for each in own]
    if len(classes) < 2:
        under_rule = f" under the rule {selection.positive!r}" if selection.positive else ""
        raise InputError(f"{label} has only one value over all sites{under_rule}, so there is nothing to fit")
    if len(classes) > 2 and loss.label_kind is LabelKind.TWO_CLASSES:
        found = "; ".join(f"{site!r} has {listing(coding)}" for coding, site in list(by_coding.items())[:4])
        raise InputError(
            f"{label} has {len(classes)} values over all sites, but {loss.title} takes two ({found}); "
            'make the sites agree with data.recode, set data.positive, such as "> 0", or use the multinomial loss'
        )
    return classes


def _sparse_design(sites: list[Site]) -> tuple[Design, Moments]:
    width = max(1, *(site.description.width for site in sites))
    moments = sum((site.moments.spread(site.support, width) for site in sites), Moments.empty(width))
    first = 0 if moments.nonzero[0] else 1
    return Design(indices=(first, width)), moments.take(slice(first, width))


def unite_columns(sites: list[Site], keep_case: bool) -> tuple[list[Column], Moments]:
    keyed = positions_by_key([[column.name for column in site.description.columns] for site in sites], keep_case)
    for site, own in zip(sites, keyed, strict=True):
        for having, keys, lacking, others in ((sites[0], keyed[0], site, own), (site, own, sites[0], keyed[0])):
            if extra := [having.description.columns[index].name for key, index in keys.items() if key not in others]:
                raise InputError(
                    f"site {lacking.name!r} has no column {listing(extra)}, which site {having.name!r} has; "
                    "if it is no feature, list the features in data.features or name it in data.exclude"
                )
    moments = Moments.empty(len(keyed[0]))
    for site, own in zip(sites, keyed, strict=True):
        order = np.array([own[key] for key in keyed[0]], dtype=int)
        moments += site.moments.spread(site.support, site.description.width).take(order)
    columns = []
    for key in keyed[0]:
        versions = [site.description.columns[own[key]] for site, own in zip(sites, keyed, strict=True)]
        name = _usual_spelling(Counter(version.name for version in versions))
        kinds = {v.levels is None: site.name for site, v in zip(sites, versions, strict=True) if site.description.rows}
        if len(kinds) > 1:
            raise InputError(
                f"column {name!r} holds numbers at site {kinds[True]!r} but text at site {kinds[False]!r}; "
                "give both the same values with data.recode, or list the column in data.categorical; "
                f"if it holds dates, write as.numeric({name}) in a formula"
            )
        columns.append(Column(name=name, levels=_unite_levels(sites, versions, keep_case) if False in kinds else None))
    return columns, moments


def _unite_levels(sites: list[Site], versions: list[Column], keep_case: bool) -> dict[str, int]:
    spellings: dict[str, Counter[str]] = {}
    counts: Counter[str] = Counter()
    for version in versions:
        for level, count in (version.levels or {}).items():
            key = level_key(level, keep_case)
            spellings.setdefault(key, Counter())[level] += 1
            counts[key] += count
        if len(counts) > limits.LEVELS:
            raise InputError(f"column {version.name!r} passes the limit of {limits.LEVELS:,} levels over all sites")
    _check_guessed_encodings(sites, versions, keep_case)
    shown = {_usual_spelling(spellings[key]): count for key, count in counts.items()}
    return {level: shown[level] for level in sorted(shown, key=level_order)}


def _check_guessed_encodings(sites: list[Site], versions: list[Column], keep_case: bool) -> None:
    """A wrongly guessed code page turns one level into two that differ only outside ASCII."""
    if not any(site.description.guessed_encoding for site in sites):
        return
    accented = [{level_key(level, keep_case) for level in v.levels or () if not level.isascii()} for v in versions]
    for site, version, own in zip(sites, versions, accented, strict=True):
        for other in accented if site.description.guessed_encoding else ():
            if {_ascii_outline(key) for key in own - other} & {_ascii_outline(key) for key in other - own}:
                raise InputError(
                    f"site {site.name!r}, column {version.name!r}: the file is not UTF-8, and read as Windows-1252 "
                    f'its levels do not match the other sites\'; set encoding under [data.sites."{site.name}"]'
                )


def _ascii_outline(text: str) -> str:
    return re.sub(r"[^\x00-\x7f]+", "?", text)


def _usual_spelling(spellings: Counter[str]) -> str:
    return max(spellings, key=lambda spelling: (spellings[spelling], not spelling.isupper()))
