"""The baselines' recurrences, and the papers' with sampled gradients, default inner counts or more sites."""

from collections import deque
from math import ceil

import numpy as np
import pytest

from exchanges import draws_of, recording, steps_of
from support import make_data
from transcriptions import assert_follows
from transcriptions.problems import FiniteSum, Scad
from transcriptions.rapdual import Block, MultiBlock, rapdual, rapdual_constants
from transcriptions.rapgrad import rapgrad, rapgrad_constants
from transcriptions.varag import varag

M = 3
RIDGE = FiniteSum(*make_data(), M, mu=0.01)


def saga(problem, draws, step):
    x, table = problem.x0, problem.m * problem.gradients(problem.x0)
    for i in draws:
        sent, fresh = x, problem.m * problem.gradient(i, x)
        x = problem.M(fresh - table[i] + table.mean(axis=0), x, 3 * problem.m * problem.L.max() / step)
        table[i] = fresh
        yield sent, x


def test_saga_steps_along_the_fresh_gradient_less_the_stored_one_plus_their_mean():
    steps = RIDGE.steps({"name": "saga", "step": 0.7}, 60)
    assert_follows(steps, saga(RIDGE, draws_of(steps), 0.7), at_least=40)


def averaged(problem, local_steps, step, corrects):
    """The point of each round. SCAFFOLD's control variate is the mean of the gradients that a site met."""
    x, controls = problem.x0, np.zeros((problem.m, len(problem.x0)))
    while True:
        yield x
        ends, corrections = [], corrects * (problem.shares @ controls - controls)
        for i in range(problem.m):
            y, met = x, []
            for _ in range(local_steps):
                met.append(problem.gradient(i, y) / problem.shares[i])
                y = problem.M(met[-1] + corrections[i], y, (problem.L / problem.shares).max() / step)
            ends.append(y)
            controls[i] = np.mean(met, axis=0)
        x = problem.shares @ ends


@pytest.mark.parametrize("name", ["fedavg", "scaffold"])
def test_local_steps_are_averaged_by_rows(name):
    with recording() as exchanges:
        RIDGE.fit({"name": name, "local_steps": 4, "step": 0.3}, 40)
    sent = [each.request.vector for each in exchanges if each.request.operation == "descend" and each.agent == 0]
    assert len(sent) >= 8
    for found, expected in zip(sent, averaged(RIDGE, 4, 0.3, name == "scaffold"), strict=False):
        assert found == pytest.approx(expected, abs=1e-11)


def test_varags_epochs_double_up_to_eight_steps_for_nine_sites():
    problem = FiniteSum(*make_data(), 9, l1=0.01)
    steps = problem.steps({"name": "varag"}, 130)
    assert_follows(steps, varag(problem, draws_of(steps)), at_least=35)


class Sampled(FiniteSum):
    """Each site's estimate at a new point comes from the next batch that the run asked of it."""

    def replay(self, requests):
        self._batches = [deque(each.request.numbers for each in requests if each.agent == i) for i in range(self.m)]
        self._estimates = []

    def gradient(self, i, x):
        for site, point, estimate in self._estimates:
            if site == i and point is x:  # the snapshot's estimate serves its whole epoch
                return estimate
        batch = self._batches[i].popleft()
        self._estimates.append((i, x, self.sampled_gradient(i, x, int(batch["batch"]), int(batch["seed"]))))
        return self._estimates[-1][-1]


@pytest.mark.parametrize("late_batch", [None, 9])
def test_stochastic_varag_is_varag_on_fresh_batches_of_the_sizes_in_b_6(late_batch):
    problem = Sampled(*make_data(rows=600), M, l1=0.01)
    method = {"name": "varag", "stochastic": True, "batch": 4} | ({"late_batch": late_batch} if late_batch else {})
    with recording() as exchanges:
        problem.fit(method, 45)
    requests = [each for each in exchanges if each.is_training]
    problem.replay(requests)
    steps = steps_of(exchanges, M)
    assert_follows(steps, varag(problem, draws_of(steps)), at_least=18)
    assert len({each.request.numbers["seed"] for each in requests}) == len(requests)
    epochs = [1] * (M + 1) + [s for s in range(2, 8) for _ in range(M + 2)]  # s_0 = 2, so T_s is 1, 2, 2, ...
    sizes = [late_batch if late_batch and s > 2 else ceil(4 * 1.5 ** (s - 1)) for s in epochs]
    assert [each.request.numbers["batch"] for each in requests[: len(sizes)]] == sizes


def test_rapgrad_runs_the_theorems_inner_count_by_default():
    problem, scad = FiniteSum(*make_data(), M), Scad(0.1, 0.01)
    *_, s = rapgrad_constants(problem, scad)
    steps = problem.steps({"name": "rapgrad"}, int(1.1 * s) + 40, scad.model)
    assert_follows(steps, rapgrad(problem, scad, draws_of(steps)), at_least=s + 5)


class LinearBlock(Block):
    """Its file holds no P, so its site solves each step coordinate by coordinate."""

    P = np.zeros((2, 2))

    def __init__(self, A, q):
        self.A, self.q = A, q


def test_rapdual_runs_the_theorems_inner_count_by_default_on_blocks_with_linear_costs(tmp_path):
    rng = np.random.default_rng(0)
    blocks = [LinearBlock(rng.standard_normal((2, 2)), 0.3 * rng.standard_normal(2)) for _ in range(M)]
    problem = MultiBlock(blocks, Block(4 * np.eye(2), np.eye(2) / 5, np.ones(2)), np.array([3.0, -2]), Scad(0.3, 0.1))
    *_, s = rapdual_constants(problem)
    steps = problem.steps(tmp_path, {}, int(1.2 * s) + 40)
    assert_follows(steps, rapdual(problem, draws_of(steps)), at_least=s + 5)
