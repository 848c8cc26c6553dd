"""A design that is built anew for each sum gives the fit of one that is held."""

import pytest

from benchmarks.large.tables import patients
from starfed_agent.data import design, frame
from starfed_agent.large import sums
from starfed_core.base import lazy_matrix
from support import converged

TERMS = "age + log(bmi) + sex * arm + visits:sex"
JOBS = {
    "plain": ({"formula": f"y ~ {TERMS}"}, {}),
    "held out": ({"formula": f"y ~ {TERMS}", "holdout": 0.2}, {}),
    "weighted": ({"formula": f"pressure ~ {TERMS}", "weights": "visits"}, {"loss": "gamma", "errors": "robust"}),
    "lasso": ({"formula": f"y ~ {TERMS}"}, {"l1": 0.01}),
    "firth": ({"formula": f"y ~ {TERMS}"}, {"firth": True}),
    "counts": ({"formula": f"time ~ {TERMS}"}, {"loss": "negative_binomial"}),
    "multinomial": ({"formula": "arm ~ age + sex"}, {"loss": "multinomial"}),
    "ordinal": ({"formula": "arm ~ age + sex", "levels": {"arm": ["none", "low", "high"]}}, {"loss": "ordinal"}),
    "cox": ({"formula": f"Surv(time, status) ~ {TERMS}"}, {}),
}
OTHER_WAYS = [{"method": {"curvature": "none"}}, {"method": {"name": "relay"}}, {"path": {"l1": "auto", "folds": 3}}]


@pytest.mark.parametrize(
    ("name", "more"), [*((name, {}) for name in JOBS), *(("plain", each) for each in OTHER_WAYS)], ids=str
)
def test_the_same_fit(tmp_path, monkeypatch, name, more):
    table = patients(700)
    table.with_columns(table["age"].clone().scatter([3, 400], None)).write_csv(tmp_path / "a.csv")
    data, model = JOBS[name]
    job = {"data": {"files": [str(tmp_path / "a.csv")]} | data, "model": model} | more
    held, built = converged(job), []

    def noted(*arguments):
        built.append(lazy_matrix.LazyMatrix(*arguments))
        return built[-1]

    monkeypatch.setattr(design, "LazyMatrix", noted)
    monkeypatch.setattr(design, "MANY_ROWS", 0)
    monkeypatch.setattr(frame, "MANY_ROWS", 0)
    monkeypatch.setattr(sums._InTurn, "chunk_bytes", 2**14)
    monkeypatch.setattr(lazy_matrix, "row_chunks", lambda rows, _: [slice(at, at + 99) for at in range(0, rows, 99)])
    lazy = converged(job)
    assert built
    for field in ("coefficients", "standard_errors", "robust_standard_errors"):
        assert numbers_in(lazy.model.get(field)) == pytest.approx(numbers_in(held.model.get(field)), rel=1e-6, abs=1e-9)


def numbers_in(found):
    found = {} if found is None else found
    return [number for each in found.values() for number in numbers_in(each)] if isinstance(found, dict) else [found]
