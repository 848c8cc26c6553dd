"""The fitted model of a split by columns, from the blocks that its sites released."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from starfed_core.analyses.columns.reports import ColumnErrors
from starfed_core.base.arrays import Vector
from starfed_core.base.errors import InputError
from starfed_core.job.spelling import name_key
from starfed_core.protocol.coordinates import term_names
from starfed_core.protocol.documents import Design, Plan
from starfed_core.results.inference import with_tests
from starfed_core.results.model import ByTerm, FittedModel


def shared_names(columns: Mapping[str, Sequence[str]], keep_case: bool) -> set[str]:
    """The keys of the column names that several sites use. Those columns are called `site.column`."""
    holders = Counter(name_key(name, keep_case) for names in columns.values() for name in names)
    shared = {key for key, count in holders.items() if count > 1}
    for site, names in columns.items():
        for name in names:
            if name_key(name, keep_case) in shared and name_key(f"{site}.{name}", keep_case) in holders:
                raise InputError(f"several sites hold a column {name!r}, and one a column '{site}.{name}'; rename it")
    return shared


def in_model(design: Design, site: str, shared: Collection[str]) -> Design:
    """A site's design under the names that its columns have in the model."""
    terms = [
        [f.model_copy(update={"site": site if name_key(f.column, design.keep_case) in shared else None}) for f in term]
        for term in design.terms
    ]
    return design.model_copy(update={"terms": terms})


def with_errors(model: FittedModel, has_intercept: bool, found: ColumnErrors) -> FittedModel:
    if found.of_intercept is None or found.solutions is None:
        return model.model_copy(update={"inference": found.summary})
    released, lead = [each for each in found.solutions if each], slice(not has_intercept, None)
    names = term_names(Plan(design=model.design, intercept=has_intercept))
    values = np.array([model.intercept, *(value for each in released for value in each.values)])
    errors = np.concatenate([found.of_intercept[:1], *(each.standard_errors or [] for each in released)])
    robust = np.concatenate([found.of_intercept[1:], *(each.robust_standard_errors or [] for each in released)])

    def table(by_term: Vector) -> ByTerm:
        return {name: each for name, each in zip(names, by_term.tolist(), strict=False) if name not in model.aliased}

    by_term, inference = with_tests(found.summary, found.fit, table, values[lead], errors[lead], robust[lead])
    return model.model_copy(update={"standard_errors": by_term, "inference": inference})
