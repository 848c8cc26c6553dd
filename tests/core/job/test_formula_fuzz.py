"""Any text is a formula that sites can work out, or an InputError. Seeds stand in for shrinking, which is slow here."""

import contextlib
import random

import numpy as np
import pandas as pd
import pytest

import starfed
from starfed_core.job.expression import parse_expression
from starfed_core.job.formula import parse_formula
from starfed_core.job.functions import FUNCTIONS
from support import write_sites

LEAVES = [
    "a",
    "b",
    "g",
    "a",
    "b",
    "`c d`",
    "0",
    "1",
    "2",
    "2.5",
    "1e999",
    "'x'",
    '""',
    "TRUE",
    "NA",
    "Inf",
    "c(0, 1, 5)",
]
SIGNS = ["+", "-", "*", "/", "^", ":", "==", "<", ">=", "&", "|", "%in%", "%%", " in ", " and "]
NOISE = [*LEAVES, *SIGNS, *"()~,.=[]!`'\"$;\\\n\0é", *(f"{name}(" for name in FUNCTIONS)]


def expression(rng, depth):
    kind = rng.random() if depth else 0
    if kind < 0.3:
        return rng.choice(LEAVES)
    if kind < 0.55:
        return rng.choice(["{}{}{}", "({}{}{})", "-{}{}{}", "!{}{}{}"]).format(
            expression(rng, depth - 1), rng.choice(SIGNS), expression(rng, depth - 1)
        )
    return call(rng, depth)


def call(rng, depth):
    function = FUNCTIONS[
        name := rng.choice([*FUNCTIONS, *(name for name in FUNCTIONS if FUNCTIONS[name].parameters[1:])])
    ]
    names = [each for at, each in enumerate(function.parameters) if at < function.required or rng.random() < 0.5]
    names = [f"{each} = " * (rng.random() < 0.4) for each in names] or [""] * function.required
    return f"{name}({', '.join(each + expression(rng, depth - 1) for each in names)})"


def formula(rng):
    terms = [rng.choice([call(rng, 3), call(rng, 1), f"I({expression(rng, 2)})", "g", "."]) for _ in range(2)]
    return f"{'y' if rng.random() < 0.8 else expression(rng, 2)} ~ {rng.choice('++*:/-').join(terms)}"


@pytest.mark.slow
def test_the_parser_raises_only_input_errors_and_reads_back_what_it_prints():
    parsed = 0
    for seed in range(6000):
        text = formula(rng := random.Random(seed))
        if seed % 2:
            at = rng.randrange(len(text))
            text = text[:at] + rng.choice(NOISE) + text[at + rng.randrange(3) :]
        with contextlib.suppress(starfed.InputError):
            derived, parsed = parse_formula(text).derived, parsed + 1
            printed = [each.expression.text for each in derived.values()]
            try:
                assert [parse_expression(each, "").text for each in printed] == printed, seed
            except starfed.InputError as error:
                raise AssertionError(seed) from error
    assert 1000 < parsed < 5000


@pytest.mark.slow
@pytest.mark.parametrize("seeds", [150, pytest.param(500, marks=pytest.mark.sweep)])
def test_sites_fit_what_parses_or_say_why_not(tmp_path, seeds):
    numbers = np.random.default_rng(0).normal(2, 1, (60, 4)).round(1)
    frame = pd.DataFrame(numbers, columns=["a", "b", "c d", "y"]).assign(g=["x", "z", None] * 20)
    files, fitted = write_sites(tmp_path, frame, 2), 0
    for seed in range(seeds):
        data = {"files": files, "formula": formula(rng := random.Random(seed))}
        data |= {"where": expression(rng, 2)} if seed % 4 == 0 else {}
        with contextlib.suppress(starfed.InputError):
            fitted += starfed.simulate({"data": data, "model": {"loss": "squared"}}).converged
    assert fitted > 0.08 * seeds
