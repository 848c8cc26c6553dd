"""Hessians that only steer travel in few bits. That costs no pass, and nothing that is reported rests on them."""

from unittest import mock

import numpy as np
import pytest
import statsmodels.api as sm

from exchanges import recording
from starfed_core.base.errors import BadMessage
from starfed_core.maths.rounded import RoundedMatrix, rounded
from starfed_core.protocol.envelope import Reply
from starfed_core.protocol.operations.evaluating import Evaluate, Evaluation
from starfed_core.solvers.driver import steering
from starfed_proto import codec
from support import converged, fit, make_data, needs_data, public_case, weights_of

X, Y = make_data(rows=3000, features=30, raw=True)
X, Y = X[np.argsort(X[:, 0])], Y[np.argsort(X[:, 0])]
POOLED = sm.GLM(Y, sm.add_constant(X), sm.families.Binomial()).fit(tol=1e-13)
FAULTS = {"lost_reply_probability": 0.15, "late_reply_probability": 0.15, "repeated_reply_probability": 0.15}


def over_the_wire(matrix):
    Evaluation(np.zeros(matrix.size), 1.0, matrix).put(reply := Reply())
    return codec.decode_from_agent(codec.encode_reply(reply))


def gram(seed):
    """Singular, with an empty column, zeros, and units from 1e-60 to 1e60."""
    rng = np.random.default_rng(seed)
    rows = rng.standard_normal((15, 20)) * (rng.random((15, 20)) < 0.4) * 10 ** rng.uniform(-60, 60, 20)
    return (rows.T @ rows) * np.outer(*[np.arange(20) > 0] * 2)


@pytest.mark.parametrize(("most_error", "width"), [(1e-3, 2), (1e-5, 4)])
def test_a_rounded_matrix_lies_above_the_true_one_by_at_most_the_error_allowed(most_error, width):
    for matrix in map(gram, range(20)):
        sent = rounded(matrix, most_error)
        assert sent.entries.itemsize == width
        got = Evaluate(np.zeros(20), None, True, most_error=most_error).read(over_the_wire(sent), 20).hessian.dense()
        roots = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1))
        excess = np.linalg.eigvalsh((got - matrix) / roots / roots[:, None])
        assert -1e-15 <= excess[0] <= excess[-1] <= most_error and not got[0].any()
    assert not isinstance(rounded(gram(0), 1e-9), RoundedMatrix)


@pytest.mark.parametrize("part", ["roots", "held", "entries"])
def test_a_rounded_matrix_that_is_cut_short_or_was_not_allowed_is_refused(part):
    reply = over_the_wire(rounded(gram(0), 1e-3))
    with pytest.raises(BadMessage, match="a precise one was asked for"):
        Evaluate(np.zeros(20), None, True).read(reply, 20)
    reply.vectors[f"hessian_{part}"] = reply.vectors[f"hessian_{part}"][:-1]
    with pytest.raises(BadMessage, match="has length"):
        Evaluate(np.zeros(20), None, True, most_error=1e-3).read(reply, 20)


@pytest.mark.parametrize("name", ["rgem", "newton"])
def test_on_raw_scales_it_saves_bytes_and_costs_no_pass(name):
    ours = fit(X, Y, method={"name": name}).result
    with mock.patch.object(steering, "LEAST_WIDTH", 10**6):
        precise = fit(X, Y, method={"name": name}).result
    assert ours.rounds <= precise.rounds and ours.bytes_up < 0.9 * precise.bytes_up


@pytest.mark.parametrize("in_flight", [1, "auto"])
@pytest.mark.parametrize("faults", [{}, FAULTS | {"crash_probability": 0.1}], ids=["steady", "faulty"])
def test_the_last_matrices_are_precise_and_the_fit_is_the_pooled_one(faults, in_flight):
    with recording() if not faults else mock.MagicMock() as exchanges:
        outputs = fit(X, Y, sites=5, faults=faults, network={"in_flight": in_flight})
    assert (weights_of(outputs) - POOLED.params) / POOLED.bse == pytest.approx(0, abs=1e-7)
    assert list(outputs.model.standard_errors.values()) == pytest.approx(POOLED.bse, rel=1e-5)
    if not faults:
        is_rounded = ["hessian_entries" in each.reply.vectors for each in exchanges]
        assert any(is_rounded) and all("hessian" in each.reply.vectors for each in exchanges[-5:])


def test_a_rounded_matrix_never_certifies():
    """At so loose a tolerance the guess is good enough."""
    with recording() as exchanges:
        assert fit(X, Y, method={"tolerance": 0.05}).result.status == "converged"
    first, *_, last = (each for each in exchanges if "hessian" in each.request.numbers)
    assert "hessian_entries" in first.reply.vectors and "hessian" in last.reply.vectors
    assert np.array_equal(first.request.vector, last.request.vector)


@needs_data
@pytest.mark.slow
def test_a9a_at_a_hundred_sites_sends_under_half_of_what_precise_matrices_did():
    details = converged(public_case("a9a-100")).details
    assert details["bytes_up"] + details["bytes_down"] < 21e6 / 2 and details["visits"] <= 9
