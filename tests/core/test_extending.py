"""The steps in docs/architecture.md, carried out: each addition is one class and one line in a list."""

import ast
from dataclasses import dataclass
from typing import Annotated

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import log_ndtr, ndtr, ndtri

import reference
import starfed
from starfed_core.base.needs import Need
from starfed_core.maths.families import FAMILIES
from starfed_core.protocol import catalogue
from starfed_core.protocol.catalogue import OPERATION_NAMES, OPERATIONS
from starfed_core.protocol.operation import AtPoint, Query
from starfed_core.protocol.operations.derivatives import GradientReply
from starfed_core.protocol.slots import Number
from starfed_core.runtime.outcome import STALLED
from starfed_core.solvers import registry
from starfed_core.solvers.certificate.by_rows import examine
from starfed_core.solvers.driver.search import Search
from starfed_core.solvers.driver.solver import SumSolver
from starfed_core.solvers.registry import METHODS
from support import ROOT, cli, converged, fit, flat, frame_of, make_data, weights_of, write_columns, write_sites


@pytest.mark.slow
def test_no_code_outside_the_models_compares_a_losss_name():
    sources = [path for path in ROOT.glob("*/starfed_*/**/*.py") if not {"families", "models"} & set(path.parts)]
    sources += [*ROOT.glob("starfed/**/*.py"), *ROOT.glob("benchmarks/*.py")]
    classes, tests = {family.__name__ for family in FAMILIES.values()}, []
    for path in sources:
        for node in ast.walk(ast.parse(path.read_text())):
            # As a key, "gamma" is the setting of that name.
            keys = [key for key in getattr(node, "keys", []) if getattr(key, "value", None) != "gamma"]
            parts = ast.walk(node) if isinstance(node, ast.Compare | ast.Match) else keys
            tests += [path.name for part in parts if isinstance(part, ast.Constant) and part.value in FAMILIES]
            tests += [path.name] * (isinstance(node, ast.Name) and node.id in classes)
    assert len(sources) > 100 and not tests


class Probit(FAMILIES["logistic"]):
    name, title = "probit", "the probit loss"
    curvature_bound = 1.0

    def value(self, predictor, label):
        return -log_ndtr((2 * label - 1) * predictor)

    def slope(self, predictor, label):
        density = np.exp(self.value(predictor, label) - predictor**2 / 2) / np.sqrt(2 * np.pi)
        return (1 - 2 * label) * density

    def curvature(self, predictor, label):
        return (slope := self.slope(predictor, label)) * (slope - predictor)

    def mean(self, predictor):
        return ndtr(predictor)

    def link(self, mean):
        return ndtri(mean)


def test_a_new_family_gets_both_splits_inference_and_prediction(tmp_path, monkeypatch):
    monkeypatch.setitem(FAMILIES, "probit", Probit)
    X, y = make_data()
    expected = sm.Probit(y, sm.add_constant(X)).fit(disp=0, tol=1e-12)
    by_columns = converged({"data": write_columns(tmp_path, X, y), "model": {"loss": "probit"}})
    data = {"files": write_sites(tmp_path, frame_of(X, y)), "label": "y"}
    model = converged({"data": data, "model": {"loss": "probit"}}, tmp_path).model
    assert flat(model) == pytest.approx(expected.params, abs=1e-6) == flat(by_columns.model)
    assert list(model["standard_errors"].values()) == pytest.approx(expected.bse, rel=1e-5)
    assert model["inference"]["aic"] == pytest.approx(expected.aic)
    first = cli("predict", tmp_path, data["files"][0]).out.split()[1]
    assert float(first.split(",")[1]) == pytest.approx(expected.predict()[0], abs=1e-6)


@dataclass(frozen=True)
class ScaledGradient(AtPoint, Query[GradientReply]):
    wire_name = "scaled_gradient"
    reply = GradientReply
    factor: Annotated[float, Number("factor")]

    def answer(self, local):
        return GradientReply(self.factor * self.oracle(local).gradient(self.point))


class GradientDescent(SumSolver):
    name = "descent"
    handles = frozenset({Need.ROWS})
    step_length: float = 1.0

    @property
    def needs_single_sites(self):
        return False

    def search(self, problem, start):
        return Search("fixed steps", self._steps(problem, start))

    def _steps(self, problem, x):
        while True:
            x = x - (yield from problem.sites.summed(ScaledGradient(x, problem.smoothing, self.step_length))).gradient
            yield (yield from examine(problem, x))


def test_a_new_method_with_its_own_key_and_its_own_operation(monkeypatch, request):
    monkeypatch.setitem(METHODS, "descent", GradientDescent)
    monkeypatch.setattr(catalogue, "OPERATIONS", (*OPERATIONS, ScaledGradient))
    monkeypatch.setattr("starfed_core.answering.responder.OPERATION_NAMES", OPERATION_NAMES | {"scaled_gradient"})
    registry.job_with_method_keys.cache_clear()
    request.addfinalizer(registry.job_with_method_keys.cache_clear)
    X, y = make_data()
    outputs = fit(X, y, method={"name": "descent", "step_length": 3.0}, faults={"lost_reply_probability": 0.2})
    assert weights_of(outputs) == pytest.approx(reference.logistic(X, y), abs=1e-5)
    assert fit(X, y, method={"name": "descent", "step_length": 0.0}).result.reason == STALLED.reason
    with pytest.raises(starfed.InputError, match="it belongs to descent"):
        fit(X, y, method={"step_length": 3.0})
