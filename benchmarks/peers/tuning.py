"""The search for the peers' best settings, off line: plain NumPy gives the same iterates as their servers."""

import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from benchmarks.peers.logistic import Floats, Rows
from benchmarks.peers.plan import ACCURACY, MOST_ROUNDS, REPLIES_BEFORE_DROPOUT, Averaging, Dropout, Newton
from benchmarks.peers.problems import Problem


def iterates(sites: list[Rows], method: Averaging | Newton, dropout: Dropout) -> Iterator[Floats]:
    weights = velocity = np.zeros(sites[0].design.shape[1])
    for number in itertools.count(1):
        present = sites[:-1] if dropout is Dropout.FINAL and number > REPLIES_BEFORE_DROPOUT else sites
        mean = np.average([method.reply(rows, weights, number) for rows in present], 0, [len(rows) for rows in present])
        if isinstance(method, Newton):
            weights = method.advance(weights, mean)
        else:
            velocity = method.momentum * velocity + (mean - weights)
            weights = weights + method.server_step * velocity
        yield weights


class Search:
    """Keeps the settings that reach the accuracy in the fewest rounds, and among those the closest."""

    def __init__(self, problem: Problem, dropout: Dropout) -> None:
        self._problem, self._dropout, self._target = problem, dropout, problem.answer(dropout)
        self.best: Averaging | Newton | None = None
        self.cost = (MOST_ROUNDS, np.inf)

    def consider(self, candidates: Iterable[Averaging | Newton]) -> None:
        for method in candidates:
            path = iterates(list(self._problem.standardised.values()), method, self._dropout)
            for number, weights in enumerate(itertools.islice(path, self.cost[0]), 1):
                distance = self._target.distance(self._problem.to_raw @ weights)
                if distance <= ACCURACY:
                    if (number, distance) < self.cost:
                        self.best, self.cost = method, (number, distance)
                    break


def best_newton(problem: Problem, dropout: Dropout) -> Newton:
    search = Search(problem, dropout)
    search.consider(Newton(damping) for damping in (1.0, 0.8, 0.9, 0.99, 1.01, 1.1))
    assert isinstance(search.best, Newton), "Newton's method did not converge"
    return search.best


def best_averaging(problem: Problem, dropout: Dropout) -> Averaging:
    """A grid of steps and momenta, then local steps around its best point, then seeded changes to the best of all."""
    search, rng = Search(problem, dropout), np.random.default_rng(0)

    def best() -> Averaging:
        assert isinstance(search.best, Averaging), f"FedAvg did not converge in {MOST_ROUNDS} rounds"
        return search.best

    def nearby() -> Averaging:
        now, (step, momentum, server_step) = best(), np.exp(rng.normal(0, 0.07, 3)).tolist()
        return Averaging(
            round(now.step * step / server_step, 3),
            round(now.momentum * momentum, 3),
            round(now.server_step * server_step, 3),
            max(1, now.local_steps + int(rng.integers(-1, 2))),
            max(0, now.early_rounds + int(rng.integers(-1, 2))),
        )

    momenta, steps = (0.3, 0.5, 0.15, 0.0, 0.7, 0.9), (4.0, 6.0, 8.0, 11.0, 16.0, 3.0, 2.0, 1.0)
    search.consider(Averaging(step, momentum) for momentum in momenta for step in steps)
    plain = best()
    search.consider(
        Averaging(plain.step / server_step, plain.momentum, server_step, local_steps, early_rounds)
        for server_step in (1.0, 2.0, 4.0)
        for local_steps in (2, 5, 20)
        for early_rounds in (1, 2, 4, 8)
    )
    search.consider(nearby() for _ in range(400))
    return best()
