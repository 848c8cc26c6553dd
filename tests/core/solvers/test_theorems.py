"""`steps = "paper"` against the papers' explicit bounds. The papers' symbols are kept."""

import math
from functools import partial

import numpy as np
import pytest
from scipy.special import expit

import reference
from exchanges import recording, steps_of
from starfed.api import simulate_job
from starfed_agent.offline.local_job import LocalJob
from starfed_simulation.bench.instances import lower_bound
from support import fit, iterates, make_data, shards
from transcriptions.problems import FiniteSum, Scad
from transcriptions.rapgrad import rapgrad_constants

M, MU = 3, 0.05
X, Y = make_data()
SITES = [(X[rows], Y[rows]) for rows in shards(len(Y))]
L_SUM = np.array([np.linalg.norm(A, 2) ** 2 / 4 / len(Y) for A, _ in SITES])  # where the components are summed
L_HAT = M * L_SUM.max()
RIDGE = {"l2": MU, "intercept": False}
BEST = reference.logistic(X, Y, **RIDGE)[1:]
P0 = 0.5 * BEST @ BEST


def gradient(i, x):
    """Of the averaged form's f_i."""
    A, b = SITES[i]
    return M * A.T @ (expit(A @ x) - b) / len(Y)


def gap(x, l2=MU, best=BEST):
    objective = partial(reference.logistic_objective, X, Y, l2=l2)
    return objective(np.append(0, x)) - objective(np.append(0, best))


def mean_over_seeds(method, rounds, measure, model=RIDGE, seeds=10):
    """The measure after each of so many training rounds."""
    method = method | {"steps": "paper", "max_rounds": int(max(rounds)) + 8 * M, "tolerance": 1e-30}
    runs = [iterates(X, Y, model, method | {"seed": seed}) for seed in range(seeds)]
    return np.array([np.mean([measure(run[k]) for run in runs]) for k in rounds])


def distance(x):
    return 0.5 * np.sum((x - BEST) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize("stochastic", [False, True])
def test_rgem_stays_under_2_11_and_its_stochastic_form_under_2_19(stochastic):
    k, errors = 300, []
    method = {"steps": "paper", "max_rounds": k + 40, "tolerance": 1e-30}
    for seed in range(10):
        with recording() as exchanges:
            fit(X, Y, RIDGE, method | {"seed": seed} | ({"stochastic": True, "horizon": k} if stochastic else {}))
        errors.append([distance(step.request.vector) for step in steps_of(exchanges, M)[:k]])
    alpha = 1 - 1 / (M + math.sqrt(M**2 + 16 * M * L_HAT / MU))
    sigma0 = np.mean([np.sum(gradient(i, np.zeros(4)) ** 2) for i in range(M)])
    sigma = max((M * len(b) / len(Y)) ** 2 * np.mean(np.sum(A**2, axis=1)) for A, b in SITES) * stochastic
    bound = 2 * (MU * P0 + gap(np.zeros(4)) + (sigma0 / M + 5 * sigma) / MU) * alpha ** np.arange(1, k + 1) / MU
    assert (np.mean(errors, axis=0) <= bound).all()
    assert stochastic or bound[-1] < 0.01 * P0  # the bound says something


def test_stochastic_batches_are_2_18():
    k, alpha = 200, 1 - 1 / (M + math.sqrt(M**2 + 16 * M * L_HAT / MU))
    method = {"steps": "paper", "stochastic": True, "horizon": k, "max_rounds": 2 * M + 90}
    expected = sum(math.ceil(k * (1 - alpha) ** 2 * alpha**-t) for t in range(1, 91))
    assert fit(X, Y, RIDGE, method).result.samples == expected


def test_gem_stays_under_3_30():
    ratio, steps = math.sqrt(2 * L_SUM.sum() / MU), np.array([2, 8, 16, 32])
    gaps = mean_over_seeds({"name": "gem"}, M * steps, gap, seeds=1)  # the first pass is the start's gradient
    assert (gaps <= (ratio / (1 + ratio)) ** steps * (MU * P0 + gap(np.zeros(4)))).all()


def test_pdg_stays_under_2_26():
    kappa, steps = L_SUM.sum() / MU, np.array([2, 8, 16, 32, 60])
    alpha = math.sqrt(2 * kappa) / (1 + math.sqrt(2 * kappa))
    gaps = mean_over_seeds({"name": "pdg"}, M * steps, gap, seeds=1)
    assert (gaps <= MU / (1 - alpha) * (1 + kappa * (2 + kappa)) * alpha**steps * P0).all()


@pytest.mark.parametrize(("name", "factor"), [("gem", 12), ("pdg", 8)])
def test_without_strong_convexity_gem_stays_under_3_34_and_pdg_under_2_29(name, factor):
    best, steps = reference.logistic(X, Y, intercept=False)[1:], np.array([2, 8, 16, 40])
    gaps = mean_over_seeds({"name": name}, M * steps, partial(gap, l2=0, best=best), {"intercept": False}, seeds=1)
    assert (gaps <= factor * L_SUM.sum() / (steps * (steps + 1)) * 0.5 * best @ best).all()


@pytest.mark.slow
@pytest.mark.parametrize("sampling", ["uniform", "weighted"])
def test_rpdg_stays_under_3_35_and_3_28(sampling):
    steps, weighted = np.array([10, 50, 150]), sampling == "weighted"
    c = 8 * L_SUM.sum() / MU if weighted else 4 * M * L_SUM.max() / MU
    alpha = 1 - (1 if weighted else 2) / (M + 1 + math.sqrt((M - 1) ** 2 + 4 * M * c))
    errors = mean_over_seeds({"name": "rpdg", "sampling": sampling}, M + steps, distance)
    assert (errors <= (1 + (3 if weighted else 1) * L_SUM.sum() / MU) * alpha**steps * P0).all()


@pytest.mark.slow
def test_ssnm_stays_under_theorem_3_1():
    roots, steps = np.sqrt(L_SUM).sum(), np.array([10, 50, 120])
    lam, eta = min(math.sqrt(MU) / (4 * roots), 1 / (4 * M)), min(1 / (4 * math.sqrt(MU) * roots), 1 / (4 * MU * M))
    start = 2 * eta / (lam * (1 + eta * MU)) * gap(np.zeros(4)) + 2 * P0
    assert (2 * mean_over_seeds({"name": "ssnm"}, M + 2 * steps, distance) <= (1 + eta * MU) ** -steps * start).all()


def test_varag_stays_under_theorem_1s_bound_by_epoch():
    best, epochs = reference.logistic(X, Y, intercept=False)[1:], np.array([3, 6, 14])
    d0 = 2 * gap(np.zeros(4), 0, best) + 3 * L_SUM.sum() * 0.5 * best @ best
    rounds = epochs * (M + 2) - 1  # s0 = 2: one step in the first epoch, then two
    gaps = mean_over_seeds({"name": "varag"}, rounds, partial(gap, l2=0, best=best), {"intercept": False})
    assert (gaps <= 16 * d0 / ((epochs - 2 + 4) ** 2 * M)).all()


def test_varag_with_restarts_gains_5_16_a_cycle():
    smoothness = L_SUM.sum() + MU
    first, epochs = math.ceil(min(M, smoothness / MU)), math.ceil(4 + 4 * math.sqrt(smoothness / (MU * M)))
    rounds = sum(M + first * 2 ** (min(s, 4) - 1) for s in range(1, epochs + 1))
    assert mean_over_seeds({"name": "varag", "error_bound": MU}, [rounds], gap, seeds=4)[0] <= 5 / 16 * gap(np.zeros(4))


@pytest.mark.parametrize("name", ["rgem", "rpdg"])
def test_no_incremental_method_beats_the_lower_bound_3_43(name):
    errors = np.zeros((4, 101))
    for seed in range(4):
        instance = lower_bound(m=4, n=60, condition=400.0)

        def observe(world, seed=seed, best=instance.solution):
            if world.run.progress.point:
                apart = world.run.progress.point() - best
                errors[seed, world.run.counts.phase("training").rounds] = apart @ apart / (best @ best)

        method = {"name": name, "steps": "paper", "curvature": "none", "seed": seed, "max_rounds": 108}
        simulate_job(LocalJob.load({"model": {"l2": 1.0}, "method": method}), sources=instance.sources, observe=observe)
    assert all(errors[:, k].mean() >= instance.lower_bound(k) for k in range(5, 100, 10))


def test_the_lower_bound_instance_has_the_stated_solution():
    instance = lower_bound(m=2, n=20, condition=50.0)
    outputs = simulate_job(LocalJob.load({"model": {"l2": 1.0}}), sources=instance.sources)
    assert list(outputs.model.coefficients.values()) == pytest.approx(instance.solution, abs=1e-7)


@pytest.mark.slow
def test_rapgrad_stays_under_theorem_2_2():
    """Its two bounds together give 80 mu (f(0) - f*) / k for the mean squared gradient at the centres; and f* >= 0."""
    problem, scad = FiniteSum(X, Y, M), Scad(0.1, 0.01)
    *_, s = rapgrad_constants(problem, scad)
    centres = [step.point for step in problem.steps({"name": "rapgrad"}, 6000, scad.model)[s - 1 :: s]]
    sizes = [np.sqrt(x * x + 0.01) for x in centres]
    slopes = [reference.folded_slope(size, "scad", 0.1) * x / size for x, size in zip(centres, sizes, strict=True)]
    loss_gradients = [np.mean([gradient(i, x) for i in range(M)], axis=0) for x in centres]
    assert len(centres) > 30
    assert np.mean(np.sum(np.add(loss_gradients, slopes) ** 2, axis=1)) <= 80 / 2.7 * (np.log(2) + 0.04) / len(centres)
