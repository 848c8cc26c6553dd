"""The formula's grammar."""

import pytest

import starfed
from starfed_core.job.formula import parse_formula


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ __import__('os').system('x')",
        "y ~ open(a)",
        "y ~ a; b",
        "y ~",
        "a + b",
        "y ~ y",
        "y ~ " + "(" * 999 + "a",
        "y ~ " + "*".join(f"x{at}" for at in range(40)),
    ],
    ids=lambda formula: formula[:20],
)
def test_a_formula_outside_the_grammar_is_refused(formula):
    with pytest.raises(starfed.InputError, match="formula"):
        parse_formula(formula)
