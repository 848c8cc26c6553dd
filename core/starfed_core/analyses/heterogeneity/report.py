"""From the sites' estimates to the summaries, their table and the forest plot."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from starfed_core.display import journal_style as style
from starfed_core.maths.meta_analysis import MetaAnalysis
from starfed_core.results.findings import Estimate, Findings, Forest, Interval, Table

_LEVEL = 0.95
_QUANTILE = float(ndtri((1 + _LEVEL) / 2))
_LARGEST_EXPONENT = 200
"""With a figure beyond it, coefficients are shown in place of ratios."""
_LABELS = {"fixed": "Fixed effect", "random": "Random effects (REML)", "prediction": "Prediction for a new site"}


@dataclass(frozen=True)
class SiteEstimate:
    name: str
    rows: int | None = None
    estimate: float | None = None
    error: float | None = None
    reason: str = ""
    """Why it has none."""


@dataclass(frozen=True)
class Subject:
    term: str
    fit: str
    ratio: str | None
    """What the coefficient's exponential is."""
    pooled: Estimate | None
    pooled_rows: int | None


@dataclass(frozen=True)
class _Line:
    """Of the table and of the plot."""

    label: str
    found: Estimate
    rows: int | None = None
    shares: tuple[float, float] | None = None
    remark: str = ""


def findings_of(subject: Subject, sites: list[SiteEstimate]) -> Findings:
    term, able = subject.term, [each for each in sites if each.error]
    by_site = [_with_wald_test("site", term, each.name, each.estimate, each.error) for each in sites]
    summaries, spread, shares = list[Estimate](), list[Estimate](), dict[str, tuple[float, float]]()
    if able:
        meta = MetaAnalysis(np.array([each.estimate for each in able]), np.array([each.error for each in able]) ** 2)
        tau2 = meta.reml_tau2() if meta.freedom else 0.0
        summaries, spread = list(_summaries(term, meta, tau2)), list(_spread(term, meta, tau2))
        pairs = zip(meta.summary().shares.tolist(), meta.summary(tau2).shares.tolist(), strict=True)
        shares = dict(zip((each.name for each in able), pairs, strict=True))
    lines = [
        _Line(each.name, own, each.rows, shares.get(each.name), each.reason)
        for each, own in zip(sites, by_site, strict=True)
    ]
    rows = sum(each.rows or 0 for each in able)
    lines += [_Line(_LABELS[each.statistic], each, None if each.p_value is None else rows) for each in summaries]
    if subject.pooled and subject.pooled.estimate is not None:
        lines.append(_Line(f"All rows in one fit ({subject.fit})", subject.pooled, subject.pooled_rows))
    ends = [abs(end or 0.0) for each in lines for end in (each.found.conf_low, each.found.conf_high)]
    ratio = subject.ratio if max(ends) < _LARGEST_EXPONENT else None
    title, notes = f"{term}, by site", [_in_words(spread, len(able) - 1, bool(ratio))] if able[1:] else []
    intervals = [_interval(each, bool(ratio)) for each in lines]
    header = ["site", "rows", f"{ratio or 'coefficient'} (95% CI)", "p", "weight, fixed", "weight, random"]
    cells = [_cells(each, own, bool(ratio)) for each, own in zip(lines, intervals, strict=True)]
    forest = Forest(
        name="forest",
        title=title,
        axis=ratio or "coefficient",
        is_ratio=bool(ratio),
        reference=float(bool(ratio)),
        rows=intervals,
        notes=notes,
    )
    reasons = [f"{each.name}: {each.reason}." for each in sites if each.reason]
    table = Table(name="sites", title=title, header=header, rows=cells, notes=[*notes, *reasons])
    return Findings(estimates=[*by_site, *summaries, *spread], tables=[table], figures=[forest] if able else [])


def _with_wald_test(statistic: str, term: str, group: str, value: float | None, error: float | None) -> Estimate:
    if value is None or error is None:
        return Estimate(statistic, term, group, None)
    margin, p_value = _QUANTILE * error, 2 * float(ndtr(-abs(value) / error))
    return Estimate(statistic, term, group, value, error, value - margin, value + margin, p_value)


def _summaries(term: str, meta: MetaAnalysis, tau2: float) -> Iterator[Estimate]:
    fixed, random = meta.summary(), meta.summary(tau2)
    yield _with_wald_test("fixed", term, "", fixed.estimate, fixed.error)
    yield _with_wald_test("random", term, "", random.estimate, random.error)
    if meta.freedom > 1:
        error = math.sqrt(random.error**2 + tau2)
        yield _with_wald_test("prediction", term, "", random.estimate, error)._replace(p_value=None)


def _spread(term: str, meta: MetaAnalysis, tau2: float) -> Iterator[Estimate]:
    if not meta.freedom:
        yield from (Estimate(statistic, term, "", None) for statistic in ("tau2", "i2", "q"))
        return
    low, high = meta.tau2_interval(_LEVEL)
    yield Estimate("tau2", term, "", tau2, meta.tau2_error(tau2), low, high)
    yield Estimate("i2", term, "", meta.i2(tau2), None, meta.i2(low), meta.i2(high))
    yield Estimate("q", term, "", meta.q(), p_value=meta.q_p_value())


def _in_words(spread: list[Estimate], freedom: int, is_ratio: bool) -> str:
    tau2, i2, q = spread
    p_value = f"= {style.p_value(q.p_value or 0.0)}".replace("= <", "< ")
    return (
        f"τ² = {style.three_digits(tau2.estimate or 0.0)}{' on the log scale' * is_ratio}; "
        f"I² = {i2.estimate:.0f}% ({i2.conf_low:.0f}% to {i2.conf_high:.0f}%); "
        f"Q = {style.three_digits(q.estimate or 0.0)} on {freedom} df, p {p_value}."
    )


def _interval(line: _Line, is_ratio: bool) -> Interval:
    found = line.found
    estimate, low, high = (
        math.exp(each) if is_ratio and each is not None else each
        for each in (found.estimate, found.conf_low, found.conf_high)
    )
    is_summary = found.statistic != "site"
    return Interval(label=line.label, estimate=estimate, low=low, high=high, is_summary=is_summary, remark=line.remark)


def _cells(line: _Line, interval: Interval, is_ratio: bool) -> list[str]:
    shown, p_value = style.ratio if is_ratio else style.three_digits, line.found.p_value
    figure = "no estimate" if interval.estimate is None else shown(interval.estimate)
    if interval.low is not None and interval.high is not None:
        figure += f" ({shown(interval.low)} to {shown(interval.high)})"
    rows, test = "" if line.rows is None else f"{line.rows:,}", "" if p_value is None else style.p_value(p_value)
    return [line.label, rows, figure, test, *([f"{each:.1%}" for each in line.shares] if line.shares else ["", ""])]
