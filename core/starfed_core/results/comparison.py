"""The likelihood-ratio test of two stored fits."""

import math
from collections.abc import Sequence

import numpy as np

from starfed_core.base.errors import InputError, listing
from starfed_core.protocol.documents import Document
from starfed_core.results.model import FittedModel, Inference, Test
from starfed_core.results.term_tests import chi_squared, f_test


class Comparison(Document):
    smaller: str
    larger: str
    rows: int
    likelihood_ratio: Test
    f_test: Test | None = None
    """Where the dispersion is an estimate."""
    notes: list[str] = []


def _inference_of(name: str, model: FittedModel) -> Inference:
    own = model.inference
    if model.status != "converged" or own is None or (own.deviance is None and own.log_likelihood is None):
        raise InputError(
            f"{name} has no likelihood to compare; that needs a converged, unpenalised fit with standard errors"
        )
    if model.firth:
        raise InputError(f"{name} has Firth's correction, whose penalty differs between models; use its Wald tests")
    if not own.rows_key or own.residual_degrees_of_freedom is None:
        raise InputError(f"{name} does not record which rows it used, since an older Starfed took part; fit it again")
    return own


def compare(fits: Sequence[tuple[str, FittedModel]]) -> Comparison:
    """In either order, each with a name for messages."""
    ordered = sorted(
        ((name, model, _inference_of(name, model)) for name, model in fits),
        key=lambda each: -(each[2].residual_degrees_of_freedom or 0),
    )
    (small_name, small, less), (large_name, large, more) = ordered
    both = f"{small_name} and {large_name}"
    if (less.rows, less.rows_key) != (more.rows, more.rows_key):
        raise InputError(
            f"{both} were fitted to different rows ({less.rows:,} and {more.rows:,}), so their likelihoods cannot be "
            'compared; give both the same rows, for example with where = "!is.na(bmi)"'
        )
    if _family(small) != _family(large):
        raise InputError(
            f"{both} differ in their loss, link, dispersion, ties or strata, so neither lies within the other"
        )
    totals, other_totals = less.label_totals or [], more.label_totals or []
    if (
        small.label != large.label
        or len(totals) != len(other_totals)
        or not np.allclose(totals, other_totals, 1e-9, 1e-9)
    ):
        raise InputError(f"{both} were fitted to different labels or weights")
    residual = more.residual_degrees_of_freedom or 0
    if not (freedom := (less.residual_degrees_of_freedom or 0) - residual):
        raise InputError(f"{both} have as many coefficients, so neither lies within the other; compare their AIC")
    is_scaled = more.statistic == "t"
    if is_scaled:  # as in R's anova, by the larger model's dispersion
        statistic = ((less.deviance or 0) - (more.deviance or 0)) / (more.dispersion or math.nan)
    else:
        statistic = 2 * ((more.log_likelihood or 0) - (less.log_likelihood or 0))
    if not statistic > -1e-6:
        raise InputError(
            f"{large_name} has more coefficients than {small_name} but fits worse, so it does not contain it"
        )
    notes = []
    if strangers := set(small.design.names()) - set(large.design.names()):
        notes.append(f"{large_name} lacks {listing(sorted(strangers))}; the test holds only if its terms span those")
    if more.clusters:
        notes.append("the test takes the rows to be independent; for clustered rows, use the Wald tests")
    elif more.rests_on_robust_errors:
        notes.append("the test takes the model's own variance to be right, which its Wald tests do not")
    scaled = f_test(statistic, freedom, residual) if is_scaled else None
    test = chi_squared(max(statistic, 0.0), freedom)
    return Comparison(
        smaller=small_name, larger=large_name, rows=more.rows or 0, likelihood_ratio=test, f_test=scaled, notes=notes
    )


def _family(model: FittedModel) -> tuple[object, ...]:
    survival, inference = model.survival, model.inference
    given_theta = model.theta if inference and inference.theta_standard_error is None else None
    return (
        model.loss,
        model.link,
        inference and inference.statistic,
        given_theta,
        survival and (survival.ties, sorted(survival.strata)),
    )
