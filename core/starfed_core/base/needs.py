"""What a job may ask of its method, its model and its sums. Each of those says which needs it meets."""

from enum import Enum


class Need(Enum):
    ROWS = "data split by rows"
    COLUMNS = "data split by columns"
    BLOCKS = "blocks under a linear constraint"
    NONCONVEX = "a nonconvex penalty"
    NONCONVEX_FUNCTIONS = "functions that are not convex"
    WORST_SITE = "the worst-site objective"
    L1 = "an l1 penalty"
    BOX = "bounds on the coefficients"
    SET = "a ball or a simplex"
    NONSMOOTH = "a loss with a kink, such as the hinge"
    UNBOUNDED_CURVATURE = "a loss of unbounded curvature, such as Poisson's"

    CLIPPED_ROWS = "a loss whose curvature is bounded, and greatest where the predictor is 0"
    FIRTH = "Firth's correction"
    MODEL_ERRORS = "the model's own standard errors"
    TIMES = "survival times"

    SINGLE_SITES = "single sites' replies"
    EXACT_SUMS = "sums without noise"
