"""On ill-conditioned least squares, `steps = "paper"` leaves a tenth of the gap, or less, that the unaccelerated
method leaves after as many rounds with its best step. Starfed's rounds include its set-up and certificates."""

from functools import cache

import numpy as np
import pytest
from scipy.optimize import root

import unaccelerated
from support import weights_of
from transcriptions.problems import FiniteSum, Scad, WorstSite
from transcriptions.rapdual import Block, MultiBlock

M, ROWS, CONDITION, CLEARLY = 3, 120, 1e4, 10
SCALES = np.geomspace(1, CONDITION**-0.5, 6)
UNIFORM = np.full(M, 1 / M)


def rotation(rng):
    return np.linalg.qr(rng.standard_normal((len(SCALES), len(SCALES)))).Q


def least_squares(coefficients, mu=0.0, scale=1.0, noise=0.0):
    """The columns are mixed, so that no scaling of them would remove the difficulty."""
    rng = np.random.default_rng(0)
    X, mixing = scale * rng.standard_normal((ROWS, len(SCALES))) * SCALES, rotation(rng)
    return FiniteSum(X @ mixing, X @ coefficients + noise * rng.standard_normal(ROWS), M, "squared", mu)


RIDGE = least_squares(np.ones(6), mu=1 / CONDITION)
UNPENALISED = least_squares(np.ones(6))
# Some theorems' steps gain no faster in steep directions than in flat ones. They pull ahead sooner when the flat
# directions hold their share of the gap.
FLAT_RIDGE = least_squares(1 / SCALES, mu=1 / CONDITION)


def steep(lead, mu=0.0):
    """Without extrapolation GEM, PDG and RGEM are heavy-ball methods: as fast in flat directions, but they ring in
    steep ones. That shows when nearly all of the gap lies in the steepest."""
    return least_squares(np.array([lead, 1, 1, 1, 1, 1]), mu)


def hessian(problem):
    return problem.X.T @ problem.X / ROWS + problem.mu * np.eye(len(SCALES))


def relative_gap(problem, solution=None):
    H = hessian(problem)
    solution = np.linalg.solve(H, problem.X.T @ problem.y / ROWS) if solution is None else solution
    return lambda x: (x - solution) @ H @ (x - solution) / (solution @ H @ solution)


def answer(problem, method, rounds, model=None):
    return weights_of(problem.fit(method, rounds, model), "incomplete")[1:]


def assert_clearly_less(ours, theirs):
    assert ours < theirs / CLEARLY


@cache
def left_by_gradient_descent(problem, rounds):
    return unaccelerated.best(unaccelerated.gradient_descent(problem, rounds), relative_gap(problem))


@cache
def left_by_sag_or_saga(problem, rounds):
    runs = (unaccelerated.saga(problem, rounds, UNIFORM, unbiased) for unbiased in (False, True))
    return min(unaccelerated.best(points, relative_gap(problem)) for points in runs)


@cache
def left_by_prox_svrg(problem, rounds):
    runs = (unaccelerated.prox_svrg(problem, rounds, p) for p in (UNIFORM, problem.L / problem.L.sum()))
    return min(unaccelerated.best(points, relative_gap(problem)) for points in runs)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "name"),
    [
        pytest.param(steep(1000, 1 / CONDITION), "gem", id="strongly convex gem"),
        pytest.param(steep(1000), "gem", id="convex gem"),
        pytest.param(RIDGE, "pdg", id="strongly convex pdg"),
        pytest.param(steep(100), "pdg", id="convex pdg"),
    ],
)
def test_gem_and_pdg_beat_gradient_descent(problem, name):
    rounds = 3000
    ours = relative_gap(problem)(answer(problem, {"name": name}, rounds))
    assert_clearly_less(ours, left_by_gradient_descent(problem, rounds))


@pytest.mark.one_in(3, rest="sweep")
@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "method", "rounds"),
    [
        pytest.param(steep(30, 1 / CONDITION), {"name": "rgem", "start": "zero"}, 10_500, id="rgem from zero"),
        pytest.param(steep(1000, 1 / CONDITION), {"name": "rgem", "start": "exact"}, 4000, id="rgem from exact"),
        # The horizon sets the batches. With a short one they stay at one row, whose noise grows with the error.
        pytest.param(FLAT_RIDGE, {"name": "rgem", "stochastic": True, "horizon": 10**6}, 4500, id="stochastic rgem"),
        pytest.param(RIDGE, {"name": "rpdg", "sampling": "uniform"}, 4000, id="uniform rpdg"),
        pytest.param(RIDGE, {"name": "rpdg", "sampling": "weighted"}, 4000, id="weighted rpdg"),
        pytest.param(FLAT_RIDGE, {"name": "ssnm", "sampling": "uniform"}, 11_500, id="uniform ssnm"),
        pytest.param(FLAT_RIDGE, {"name": "ssnm", "sampling": "weighted"}, 11_500, id="weighted ssnm"),
    ],
)
def test_rgem_rpdg_and_ssnm_beat_sag_and_saga(problem, method, rounds):
    assert_clearly_less(relative_gap(problem)(answer(problem, method, rounds)), left_by_sag_or_saga(problem, rounds))


LEAST_CURVATURE = np.linalg.eigvalsh(hessian(UNPENALISED))[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "method", "rounds"),
    [
        pytest.param(RIDGE, {"name": "katyusha", "estimator": 1}, 2500, id="katyusha 1"),
        pytest.param(RIDGE, {"name": "katyusha", "estimator": 2}, 2500, id="katyusha 2"),
        pytest.param(UNPENALISED, {"name": "varag"}, 4000, id="varag theorem 1"),
        pytest.param(RIDGE, {"name": "varag"}, 2500, id="varag theorem 2"),
        # Enough rounds to pass a restart.
        pytest.param(UNPENALISED, {"name": "varag", "error_bound": LEAST_CURVATURE}, 8500, id="varag theorem 3"),
    ],
)
def test_katyusha_and_varag_beat_prox_svrg(problem, method, rounds):
    assert_clearly_less(relative_gap(problem)(answer(problem, method, rounds)), left_by_prox_svrg(problem, rounds))


@cache
def worst_site_contest(rounds):
    # Katyusha's bound on F's constant grows with the sharpness, and so do the rounds that it needs to pull ahead.
    problem = least_squares(0.3 / SCALES, mu=1 / CONDITION, noise=np.linspace(0, 1, ROWS))
    f = WorstSite(sharpness=1.0)

    def F(x):
        return f.value(problem.site_losses(x)) + problem.mu / 2 * x @ x

    def gradient(x):
        return f.partials(problem.site_losses(x)) / problem.shares @ problem.gradients(x) + problem.mu * x

    def gap(x):
        return F(x) - F(solution.x)

    solution = root(gradient, problem.x0)
    assert solution.success
    return problem, f, gap, unaccelerated.best(unaccelerated.prox_svrg(problem, rounds, UNIFORM, f), gap)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [1, 2])
def test_katyusha_beats_prox_svrg_for_the_worst_site(estimator):
    rounds = 10_000
    problem, f, gap, theirs = worst_site_contest(rounds)
    assert_clearly_less(gap(answer(problem, {"name": "katyusha", "estimator": estimator}, rounds, f.model)), theirs)


# RapGrad and RapDual run a twentieth of the theorems' inner steps, as in the paper's experiments. The full count
# would spend all of these rounds on the first proximal point.
INNER = 1 / 20


@pytest.mark.slow
@pytest.mark.parametrize("full_batch", [False, True], ids=["sag and saga", "gradient descent"])
def test_rapgrad_beats(full_batch):
    rounds, problem, scad = 6000, least_squares(1 / SCALES / 100, scale=100), Scad(0.1, 0.01)
    assert np.linalg.eigvalsh(hessian(problem))[0] > scad.mu  # so all methods seek the same stationary point
    solution = root(lambda x: problem.gradients(x).sum(axis=0) + scad.gradient(x), problem.x0)
    assert solution.success
    gap = relative_gap(problem, solution.x)
    if full_batch:
        runs = [unaccelerated.gradient_descent(problem, rounds, scad.gradient)]
    else:
        runs = [unaccelerated.saga(problem, rounds, UNIFORM, unbiased, scad.gradient) for unbiased in (False, True)]
    ours = answer(problem, {"name": "rapgrad", "inner": INNER, "full_batch": full_batch}, rounds, scad.model)
    assert_clearly_less(gap(ours), min(unaccelerated.best(points, gap) for points in runs))


@pytest.mark.slow
@pytest.mark.parametrize("full_batch", [False, True], ids=["block coordinate descent", "gradient descent"])
def test_rapdual_beats(tmp_path, full_batch):
    """The problem is to minimise |b - A x|^2 / 2."""
    rounds, rng, n = 4000, np.random.default_rng(0), len(SCALES)
    left = rotation(rng)
    A, b = left * (100 * SCALES) @ rotation(rng), left.sum(axis=1)
    blocks = [Block(A_i, np.zeros((2, 2)), np.zeros(2)) for A_i in np.split(A, M, axis=1)]
    problem = MultiBlock(blocks, Block(np.eye(n), np.eye(n), np.zeros(n)), b)
    ours = problem.steps(tmp_path, {"inner": INNER, "full_batch": full_batch}, rounds)[-1].point
    points = unaccelerated.block_descent(problem, rounds, full_batch)
    assert_clearly_less(np.sum((b - ours) ** 2), unaccelerated.best(points, lambda x: np.sum((b - A @ x) ** 2)))
