"""Each family, and each form of formula, once against R. `make against-r` tries every pair."""

import itertools
from dataclasses import replace

import pytest

from against_r import written
from against_r.written_models import FAMILIES, FORMS, WrittenModel
from support import converged

PAIRS = zip(FAMILIES, itertools.cycle(FORMS))
MODELS = [WrittenModel(family, form, seed) for seed, (family, form) in enumerate(PAIRS)]
MODELS = [each if each.makes_sense else replace(each, form="plain") for each in MODELS]
MODELS += [WrittenModel("cox", "strata", 99)]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    if not written.has_r():
        pytest.skip("Rscript with survival, MASS, sandwich and brglm2 is not installed")
    written.fit_in_r(MODELS, folder := tmp_path_factory.mktemp("r"))
    return folder


@pytest.mark.slow
def test_every_family_and_form_agrees_with_r_in_few_passes(folder):
    assert {each.family for each in MODELS} == set(FAMILIES) and {each.form for each in MODELS} == set(FORMS)
    for model in MODELS:
        result = converged(model.job(str(path := folder / f"{model.seed}.csv")))
        assert not written.differences(result, written.figures_in_r(model, folder), path), model
        assert written.passes(result) <= (40 if "firth" in model.family or "negative" in model.family else 20), model
