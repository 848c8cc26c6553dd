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


@pytest.mark.parametrize(
    ("formula", "nearest"),
    [
        ("y ~ age + (1 | child)", "data.cluster"),
        ("y ~ s(age)", r"ns\(x, df = 4\)"),
        ("y ~ ns(age, df = 30)", "from 1 to 19"),
        ("y ~ cut(age, 4)", "distinct breaks"),
        ("y ~ I(age - mean(age))", r"scale\(\)"),
        ("y ~ age > 50", r"inside I\(\)"),
        ("y ~ age^2", r"inside I\(\)"),
        ("y ~ d$age", "name alone"),
        ("y ~ age[sex == 1]", "data.where"),
        ("y ~ C(arm, Sum)", "treatment contrasts"),
        ("y ~ np.log(age)", r"write log\(\)"),
        ("y ~ lgo(age)", "log"),
        ("Surv(t, d) ~ tt(age)", "start, stop"),
        ("Surv(a, b, type = 'interval2') ~ age", "right-censored"),
    ],
)
def test_what_is_not_supported_is_named_with_the_nearest_thing(formula, nearest):
    with pytest.raises(starfed.InputError, match=rf"formula, character \d+: .*{nearest}") as refusal:
        parse_formula(formula)
    assert "backticks" not in str(refusal.value)


@pytest.mark.parametrize(
    "text", ["-" * 5000 + "a", "!" * 5000 + "a", "a" + " + a" * 5000, "a" + "^a" * 5000, "seq(1, 1e9)", "log(" * 5000]
)
def test_an_expression_beyond_the_limits_is_refused(text):
    with pytest.raises(starfed.InputError):
        parse_formula(f"y ~ I({text})")
