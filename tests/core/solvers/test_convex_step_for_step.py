"""With `steps = "paper"`, every vector sent and every answer of the convex methods is the transcription's."""

from math import sqrt

import numpy as np
import pytest

from exchanges import EVERYONE, draws_of
from support import make_data
from transcriptions import FAULTS, assert_follows
from transcriptions.gem import gem, rgem
from transcriptions.katyusha import katyusha, katyusha_probabilities
from transcriptions.pdg import pdg, rpdg, rpdg_probabilities
from transcriptions.problems import FiniteSum, WorstSite
from transcriptions.ssnm import is_case_1, ssnm, ssnm_probabilities
from transcriptions.varag import varag, varag_probabilities

M = 5
RIDGE = FiniteSum(*make_data(), M, mu=0.01, l1=0.01)
LASSO = FiniteSum(*make_data(), M, l1=0.01)
STIFF_RIDGE = FiniteSum(*make_data(), M, mu=0.2, l1=0.01)

each_network = pytest.mark.parametrize("faults", FAULTS.values(), ids=FAULTS)
each_convexity = pytest.mark.parametrize("problem", [RIDGE, LASSO], ids=["strongly convex", "convex"])
each_sampling = pytest.mark.parametrize("sampling", ["uniform", "weighted"])


@each_network
@pytest.mark.parametrize("start", ["zero", "exact"])
def test_rgem_is_algorithm_1(start, faults):
    steps = RIDGE.steps({"name": "rgem", "start": start}, 150, faults=faults)
    assert_follows(steps, rgem(RIDGE, draws_of(steps), start), at_least=100)


@each_network
def test_stochastic_rgem_is_algorithm_2(faults):
    k = 2000
    steps = STIFF_RIDGE.steps({"name": "rgem", "stochastic": True, "horizon": k}, 150, faults=faults)
    seeds = [int(step.request.numbers["seed"]) for step in steps]
    assert_follows(steps, rgem(STIFF_RIDGE, draws_of(steps), k=k, seeds=seeds), at_least=100)
    assert len(set(seeds[:50])) == 50
    sizes = [len(labels) for _, labels in STIFF_RIDGE.sites]
    assert steps[0].request.numbers["batch"] < min(sizes) < max(sizes) < steps[-1].request.numbers["batch"]


@each_network
@each_convexity
def test_gem_is_algorithm_3(problem, faults):
    steps = problem.steps({"name": "gem"}, 160, faults=faults)
    # A step of GEM has its answer before it asks for a gradient.
    assert_follows(steps, gem(problem), at_least=25, answer=lambda step: step.point_before)


@each_network
@each_convexity
def test_pdg_is_algorithm_2(problem, faults):
    steps = problem.steps({"name": "pdg"}, 160, faults=faults)
    assert_follows(steps, pdg(problem), at_least=25)


@each_network
@each_sampling
def test_rpdg_is_algorithm_3(sampling, faults):
    steps = RIDGE.steps({"name": "rpdg", "sampling": sampling}, 150, faults=faults)
    assert_follows(steps, rpdg(RIDGE, draws_of(steps), sampling), at_least=100)


@each_network
@each_sampling
@pytest.mark.parametrize("problem", [RIDGE, STIFF_RIDGE], ids=["case I", "case II"])
def test_ssnm_is_algorithm_1(problem, sampling, faults):
    assert is_case_1(problem, sampling) == (problem is RIDGE)
    steps = problem.steps({"name": "ssnm", "sampling": sampling}, 220, faults=faults)
    assert_follows(steps, ssnm(problem, draws_of(steps), sampling), at_least=170)


@each_network
@pytest.mark.parametrize("estimator", [1, 2])
@pytest.mark.parametrize("problem", [RIDGE, STIFF_RIDGE], ids=["tau_1 under a half", "tau_1 a half"])
def test_katyusha_is_algorithm_2_under_the_mean(problem, estimator, faults):
    steps = problem.steps({"name": "katyusha", "estimator": estimator}, 100, faults=faults)
    assert_follows(steps, katyusha(problem, draws_of(steps), estimator), at_least=5 * 2 * M)


@pytest.mark.slow
@each_network
@pytest.mark.parametrize("estimator", [1, 2])
@pytest.mark.parametrize("worst_site", [WorstSite(10.0), WorstSite(0.1)], ids=["L' is L", "L' is the sum"])
def test_katyusha_is_algorithm_2_for_the_worst_site(worst_site, estimator, faults):
    problem = RIDGE if worst_site.sharpness > 1 else FiniteSum(*make_data(rows=2000), M + 1, mu=0.01)
    steps = problem.steps({"name": "katyusha", "estimator": estimator}, 330, worst_site.model, faults=faults)
    assert_follows(steps, katyusha(problem, draws_of(steps), estimator, worst_site), at_least=3 * 2 * M)


def epochs_in(steps):
    return sum(step.agent is EVERYONE for step in steps)


@each_network
@each_sampling
def test_varag_is_algorithm_1_under_theorem_1(sampling, faults):
    steps = LASSO.steps({"name": "varag", "sampling": sampling}, 200, faults=faults)
    assert_follows(steps, varag(LASSO, draws_of(steps), sampling), at_least=80)


@each_network
@each_sampling
@pytest.mark.parametrize("problem", [RIDGE, STIFF_RIDGE], ids=["m < 3L/4mu", "m > 3L/4mu"])
def test_varag_is_algorithm_1_under_theorem_2_with_an_l2_penalty(problem, sampling, faults):
    steps = problem.steps({"name": "varag", "sampling": sampling}, 200, faults=faults)
    assert_follows(steps, varag(problem, draws_of(steps), sampling), at_least=80)
    assert epochs_in(steps) > 3 + sqrt(12 * (M * problem.L.max() + problem.mu) / (M * problem.mu))  # (2.7) took over


SQUARES = FiniteSum(*make_data("squared"), M, "squared", l1=0.01)


@each_network
def test_varag_is_algorithm_1_under_theorem_2_with_a_strongly_convex_loss(faults):
    mu = 0.03
    steps = SQUARES.steps({"name": "varag", "strong_convexity": mu}, 200, faults=faults)
    assert_follows(steps, varag(SQUARES, draws_of(steps), strong_convexity=mu), at_least=80)
    assert epochs_in(steps) > 3 + sqrt(12 * SQUARES.L.sum() / (M * mu))  # (2.7) took over


@each_network
@pytest.mark.parametrize("mu_bar", [0.05, 0.1], ids=["T_1 is m", "T_1 is L/mu"])
def test_varag_is_algorithm_1_with_theorem_3s_restarts(mu_bar, faults):
    assert (LASSO.L.sum() / mu_bar > M) == (mu_bar == 0.05)
    steps = LASSO.steps({"name": "varag", "error_bound": mu_bar}, 450, faults=faults)
    assert_follows(steps, varag(LASSO, draws_of(steps), error_bound=mu_bar), at_least=300)
    assert epochs_in(steps) > 6 + 4 * sqrt(LASSO.L.sum() / (mu_bar * M))  # well past a restart


def unequal_sites():
    X, y = make_data()
    return FiniteSum(X * np.geomspace(0.2, 3, len(y))[:, None], y, M, mu=1e-4)


@pytest.mark.parametrize(
    ("method", "probabilities"),
    [
        ({"name": "rgem"}, lambda _: np.full(M, 1 / M)),
        ({"name": "rpdg", "sampling": "uniform"}, lambda problem: rpdg_probabilities(problem, "uniform")),
        ({"name": "rpdg", "sampling": "weighted"}, lambda problem: rpdg_probabilities(problem, "weighted")),
        ({"name": "ssnm", "sampling": "weighted"}, lambda problem: ssnm_probabilities(problem, "weighted")),
        ({"name": "katyusha"}, katyusha_probabilities),
        ({"name": "varag"}, varag_probabilities),
    ],
    ids=["rgem", "rpdg uniform", "rpdg weighted", "ssnm", "katyusha", "varag"],
)
def test_agents_are_drawn_independently_with_the_papers_probabilities(method, probabilities):
    """The comparisons above take the draws from the run, so they cannot see this."""
    problem = unequal_sites()
    draws, p = np.array(draws_of(problem.steps(method, 600))), probabilities(problem)
    errors = np.bincount(draws, minlength=M) / len(draws) - p
    assert (np.abs(errors) < 4 * np.sqrt(p * (1 - p) / len(draws))).all()
    assert np.mean(draws[1:] == draws[:-1]) == pytest.approx(p @ p, rel=0.3)  # shuffles would seldom repeat
