"""From scores to estimates, a table, and the ROC and calibration curves."""

from collections.abc import Iterator, Mapping

import numpy as np
from scipy.special import ndtri, stdtrit

from starfed_core.analyses.validate.scores import Scores
from starfed_core.base.arrays import Indices, Matrix, Vector
from starfed_core.base.errors import listing
from starfed_core.display.journal_style import three_digits
from starfed_core.maths.families.base import Family
from starfed_core.maths.loss import Likelihood, Loss
from starfed_core.maths.scores.bins import centre_of
from starfed_core.maths.scores.calibration import Calibration
from starfed_core.results.findings import Curves, Estimate, Figure, Findings, Series, Table

ALL = "all"
TITLES = {
    "auc": "AUC",
    "brier": "Brier score",
    "rmse": "RMSE",
    "concordance": "Concordance",
    "calibration_intercept": "Calibration intercept",
    "calibration_slope": "Calibration slope",
}
_UPPER = 0.975
_Z = float(ndtri(_UPPER))
_MOST_SITES_DRAWN, _POINTS_ON_A_CURVE, _RISK_GROUPS = 5, 200, 10
_MOST_AREA_LOST = 0.03
"""A curve whose area is further from the AUC would mislead."""


def findings_of(by_site: Mapping[str, Scores], overall: Scores | None, loss: Loss, source: str) -> Findings:
    """`source` is a sentence that says where the predictions come from."""
    groups = [*[(ALL, overall)] * bool(overall), *by_site.items()]
    estimates = [(name, own, list(_estimates(name, own, loss))) for name, own in groups if own]
    if not estimates:
        return Findings()
    table = Table(
        name="performance",
        title="Predictive performance",
        header=["Site", "Rows", *(TITLES[each.statistic] for each in estimates[0][2])],
        rows=[
            ["All sites" if own is overall else name, f"{own.rows:,}", *map(_cell, found)]
            for name, own, found in estimates
        ],
        notes=[source, "In brackets are 95% confidence intervals."],
    )
    figures: list[Figure] = []
    if isinstance(loss, Family) and loss.has_classes:
        drawn = by_site if len(by_site) <= _MOST_SITES_DRAWN or not overall else {}
        figures += _roc([*[("All sites", overall)] * bool(overall), *drawn.items()], source)
        figures += [_calibration(overall, loss, source)] if overall else []
    return Findings(estimates=[each for *_, found in estimates for each in found], tables=[table], figures=figures)


def _estimates(group: str, scores: Scores, loss: Loss) -> Iterator[Estimate]:
    """Where the dispersion is estimated, the calibration's intervals are Student's, as in R."""
    uses_t = loss.statistics(Likelihood(3, 1, 1.0, 0.0, 0.0, 0.0, 1.0, 1.0)).statistic == "t"
    freedom = {each.statistic: scores.rows - len(each.free) for each in Calibration.all_for(loss) if uses_t}
    for statistic, figure in scores.figures.items():
        estimate, error = figure or (None, None)
        if estimate is None or error is None:
            yield Estimate(statistic, "", group, estimate)
            continue
        reach = error * (float(stdtrit(freedom[statistic], _UPPER)) if statistic in freedom else _Z)
        low, high = estimate - reach, estimate + reach
        low, high = (max(low, 0.0), min(high, 1.0)) if statistic == "auc" else (low, high)
        yield Estimate(statistic, "", group, estimate, error, low, high)


def _cell(found: Estimate) -> str:
    if found.estimate is None:
        return "not estimable"
    if found.conf_low is None or found.conf_high is None:
        return three_digits(found.estimate)
    return f"{three_digits(found.estimate)} ({three_digits(found.conf_low)} to {three_digits(found.conf_high)})"


def _roc(groups: list[tuple[str, Scores | None]], source: str) -> list[Curves]:
    series, too_coarse = list[Series](), list[str]()
    for name, scores in groups:
        if not (scores and scores.histograms is not None and (area := scores.figures["auc"])):
            continue
        x, y = _thinned(_rates(scores.histograms)).tolist()
        if abs(float(np.trapezoid(y, x)) - area[0]) > _MOST_AREA_LOST:
            too_coarse.append(name)
        else:
            series.append(Series(label=f"{name} (AUC {area[0]:.2f})", x=x, y=y))
    left_out = f"There is no curve for {listing(too_coarse)}, where the rules on small groups leave too few steps."
    figure = Curves(
        name="roc",
        title="ROC curve",
        x_axis="1 - specificity",
        y_axis="Sensitivity",
        series=series,
        has_diagonal=True,
        notes=[source, *[left_out] * bool(too_coarse)],
    )
    return [figure] * bool(series)


def _rates(histograms: Matrix) -> Matrix:
    """Of false and of true positives, from the highest threshold down."""
    above = np.cumsum(histograms[:, histograms.any(axis=0)][:, ::-1], axis=1)
    return np.pad(above / above[:, -1:], ((0, 0), (1, 0)))


def _thinned(curve: Matrix) -> Matrix:
    """It keeps both ends of every long stretch."""
    marks = np.diff(np.floor(curve.sum(axis=0) * _POINTS_ON_A_CURVE / 4)) > 0
    return np.asarray(curve[:, np.append(True, marks) | np.append(marks, True)])


def _calibration(scores: Scores, family: Family, source: str) -> Curves:
    assert scores.histograms is not None
    bins = np.flatnonzero(weights := scores.histograms.sum(axis=0))
    predictor, weights, events = centre_of(bins), weights[bins], scores.histograms[1, bins]
    tenth = (np.cumsum(weights) - weights / 2) * _RISK_GROUPS / weights.sum()
    groups: Indices = np.unique(tenth.astype(int), return_inverse=True)[1]
    sizes = np.bincount(groups, weights)
    predicted, observed = (np.bincount(groups, each) / sizes for each in (weights * family.mean(predictor), events))
    low, high = _wilson(observed, np.asarray(sizes, float))
    x, y = predicted.tolist(), observed.tolist()
    series = [Series(label="By tenth of risk", x=x, y=y, low=low.tolist(), high=high.tolist(), marks="points")]
    if scores.line is not None:
        first, last = np.arcsinh(predictor[[0, -1]]).tolist()
        along = np.sinh(np.linspace(first, last, _POINTS_ON_A_CURVE // 2))
        fitted = family.mean(scores.line[0] + scores.line[1] * along)
        series.append(Series(label="Fitted calibration", x=family.mean(along).tolist(), y=fitted.tolist()))
    notes = [source, "Bars are 95% Wilson intervals. A model that is well calibrated follows the diagonal."]
    return Curves(
        name="calibration",
        title="Calibration",
        x_axis="Predicted risk",
        y_axis="Observed share",
        series=series,
        has_diagonal=True,
        notes=notes,
    )


def _wilson(shares: Vector, sizes: Vector) -> tuple[Vector, Vector]:
    added = _Z**2 / sizes
    centre, spread = shares + added / 2, np.maximum(shares * (1 - shares), 0) / sizes
    reach = _Z * np.sqrt(spread + added / (4 * sizes))
    return np.clip((centre - reach) / (1 + added), 0, 1), np.clip((centre + reach) / (1 + added), 0, 1)
