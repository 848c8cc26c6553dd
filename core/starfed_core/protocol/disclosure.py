"""The kinds of thing that can leave a site. Every field of every reply names one."""

from enum import Enum


class Disclosure(Enum):
    """The values complete the sentence "the site sent ..."."""

    __hash__ = object.__hash__  # Enum's own is written in Python, and every reply is logged by its kinds

    DESCRIPTION = (
        "a description: row counts, column names, level counts, label classes, and the "
        "common values of columns in conditions"
    )
    PROFILE = "for each column: how many rows lack it, and its mean and variance or its level counts"
    TABLE_CELLS = "counts by arm of its rows, its levels and its missing values, with ranges in place of small ones"
    HISTOGRAMS = "histograms of its number columns, for quantiles, in bins that each hold several rows"
    MOMENTS = "means and variances"
    POWER_SUMS = "sums of the powers of each variable in scale() or poly()"
    SURVIVAL_SUMS = "its numbers of events and of concordant pairs, and its score weighted by time"
    TIMED_MATRICES = "curvature matrices weighted by time, for the test of proportional hazards"
    SHAPE_SCORES = "the likelihood's slope in the negative binomial's theta"
    INCOMPLETE_ROWS = "which rows lack a value"
    LOSS = "loss values"
    GRADIENT = "a gradient, or its change"
    ROW_COUNT = "how many rows it used"
    EXTREME_ROWS = (
        "whether any row is misclassified, fitted almost exactly, or still moving, and which levels lack an outcome"
    )
    CURVATURE_MATRIX = "a curvature matrix"
    CURVATURE_DIAGONAL = "the curvature's diagonal"
    CURVATURE_PRODUCT = "its curvature times a vector"
    CURVATURE_BOUND = "bounds on its curvature, overall and for each coefficient"
    SQUARED_GRADIENTS = "a matrix of squared gradients, for robust standard errors"
    LIKELIHOOD_SUMS = "sums of its labels and weights, for the deviance"
    HELD_OUT_SUMS = "sums and score histograms over held-out rows"
    PREDICTION_SCORES = "sums that score a model's predictions, and histograms of those by outcome, in groups of rows"
    FOLD_SUMS = "each of its sums also without each fold of its rows"
    PREDICTION_SUMS = "sums of a fitted model's predictions with one variable changed, and of their derivatives"
    KIND_OF_VALUES = "whether one variable holds words, negative numbers, or only 0 and 1"
    LOCAL_MODEL = "a locally trained model"
    OWN_ESTIMATE = "one coefficient of the model fitted to its rows alone, or why there is none"
    OWN_ERROR = "that coefficient's standard error, which is part of the inverse of a curvature matrix"
    RELAYED = "its gradient and curvature matrix for the server to pass on, so that the other sites see them too"
    ROW_VALUES = "its block's contribution to every row"
    SPAN = "a basis of the span of its columns"
    BLOCK_SUMMARY = "its block's size, cost and distance from optimality"
    COEFFICIENTS = "its coefficients"
    BLINDED_IDS = "its ids, encrypted with a key of its own"
    NAMES = "the names of its columns and, unless the job declares them, of their levels and compared values"
    COUNTS = "counts of its rows: used, dropped, held out, by level, and not zero in each column"
    KEY = "a fresh public key, signed with its TLS certificate"
    FINDINGS = (
        "whether each column looks unlike the other sites' or like a code, a "
        "counter or the cause of gaps, or is in doubt"
    )
    NOISY_GRADIENT = "gradients over clipped rows, with noise"
    NOISY_MOMENTS = "sums of its clipped columns and their squares, or a histogram of its residuals' sizes, with noise"
    NOISY_MATRIX = "curvature matrices over clipped rows, with noise"
    ERROR = "an error message, without any cell's content"


MATRICES = frozenset(
    {
        Disclosure.CURVATURE_MATRIX,
        Disclosure.SQUARED_GRADIENTS,
        Disclosure.SPAN,
        Disclosure.NOISY_MATRIX,
        Disclosure.TIMED_MATRICES,
        Disclosure.OWN_ERROR,
    }
)
PER_ROW = frozenset({Disclosure.ROW_VALUES, Disclosure.SPAN, Disclosure.INCOMPLETE_ROWS, Disclosure.BLINDED_IDS})
