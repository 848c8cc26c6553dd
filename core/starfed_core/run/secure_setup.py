"""Set-up under secure sums: from the sites' names for things to one pooled site."""

from dataclasses import replace

import numpy as np

from starfed_core.base.errors import BadMessage, InputError, Overflow
from starfed_core.design.harmonise import Site, check_label_codes, common_kind, labels_of, unite_classes, unite_columns
from starfed_core.design.meaning.masked_doubts import doubts_in_words
from starfed_core.design.own_comparison import warnings_of
from starfed_core.design.planning import PooledSummary
from starfed_core.maths.families import family_of
from starfed_core.maths.families.base import Family
from starfed_core.protocol.documents import ColumnValues, Description, Units
from starfed_core.protocol.doubts import DoubtKind
from starfed_core.protocol.moments import Moments
from starfed_core.protocol.operations.findings import CompareWithPooled, CountDoubts
from starfed_core.protocol.operations.keys import FEWEST_SITES
from starfed_core.protocol.operations.table_sums import SumTable, pooled_description
from starfed_core.run.fit import Fit
from starfed_core.runtime.flow import Flow
from starfed_core.runtime.secure_sums import ALL_SITES, SecureSums


def introduced_sites(fit: Fit, secure_sums: SecureSums) -> Flow[list[Site]]:
    """With their names for columns and levels, and no figures."""
    sites = []
    for name, found in zip(fit.names, (yield from secure_sums.introduce()), strict=True):
        if (own := found.description) is None or (own.kind == "table" and own.width != len(own.columns)):
            raise InputError(f"site {name!r} sent a key without the names of its columns")
        sites.append(Site(name, own, np.zeros(0, dtype=int), Moments.empty(0, own.rows)))
    return sites


def pooled_site(fit: Fit, secure_sums: SecureSums, sites: list[Site]) -> Flow[Site]:
    data, kind = fit.job.data, common_kind(sites)
    allows_matrices, keep_case = all(site.description.allows_matrices for site in sites), data.letter_case == "keep"
    if kind in ("function", "stream"):
        if len({site.description.width for site in sites}) > 1:
            raise InputError("the sites' functions work on vectors of different lengths")
        return Site(ALL_SITES, sites[0].description, np.zeros(0, dtype=int), Moments.empty(0))
    check_label_codes(sites, data.label_name or "label", family_of(fit.job.model))
    agreed = Description(
        kind=sites[0].description.kind,
        columns=unite_columns(sites, keep_case)[0] if kind == "table" else [],
        width=max(site.description.width for site in sites),
        label=unite_classes(sites, keep_case) if sites[0].description.label else None,
        allows_matrices=allows_matrices,
    )
    fit.share_setup(agreed=agreed)
    try:
        sums = yield from secure_sums.total(SumTable(), "setup")
        pooled, with_rows = pooled_description(sums, agreed, len(data.roles.words))
    except Overflow as error:
        raise InputError(str(error)) from None
    except BadMessage as error:
        raise InputError(f"the sites' sums cannot be used: {error}") from None
    if 0 < with_rows < FEWEST_SITES:
        raise InputError(f"secure sums need usable rows at {FEWEST_SITES} sites, and only {with_rows} have any")
    assert pooled.moments is not None
    more: dict[str, object] = {"values": _united_values(sites)}
    if kind == "table":
        fit.share_setup(agreed=pooled.description)
        findings = yield from secure_sums.total(
            CompareWithPooled(pooled.moments, fit.sites().all_can(CountDoubts)), "setup"
        )
        warnings = list(
            warnings_of(findings, [*(column.name for column in agreed.columns), data.label_name or "label"])
        )
        if findings.has_doubts:
            warnings += doubts_in_words(
                (yield from secure_sums.total(CountDoubts(len(DoubtKind)), "setup")), agreed, data
            )
        for warning in warnings:
            fit.progress.warn(warning)
        more["has_fractional_weights"] = bool(findings.has_fractional_weights)
    return Site.read(ALL_SITES, replace(pooled, description=pooled.description.model_copy(update=more)).trimmed())


def _united_values(sites: list[Site]) -> list[ColumnValues]:
    kinds = {
        own.name: own.kind for site in sites for own in site.description.values if own.labels or own.kind == "dates"
    }
    return [ColumnValues(name=name, kind=kind, labels=labels_of(sites, name)) for name, kind in kinds.items()]


def units_of(pooled: PooledSummary, family: Family | None) -> Units:
    def exponent(size: float) -> int:
        return int(np.clip(np.frexp(size)[1], -500, 500))

    plan, spread = pooled.plan, pooled.label_spread
    return Units(
        coordinates=[exponent(each) for each in np.sqrt(pooled.second_moments).tolist()],
        slope=exponent(family.typical_slope(spread) if family else 1.0),
        curvature=exponent(family.typical_curvature(spread) if family else 1.0),
        weight=exponent(plan.total_weight / (sum(pooled.rows) or 1)),
        total_weight=exponent(plan.total_weight),
    )
