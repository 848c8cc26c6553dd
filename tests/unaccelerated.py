"""Methods without momentum, on least squares, for the accelerated ones to beat.

Each tries a grid of steps side by side, one to a row of x, and returns every row's last point. The grid reaches past
the steps that diverge. They pay for no set-up and no certificate.
"""

import numpy as np

STEPS = 2.0 ** np.arange(-4, 4.1, 0.5)[:, None]
quietly = np.errstate(all="ignore")


def best(points, gap):
    """The least gap among the rows, once it is clear that no step outside the grid would do better."""
    with np.errstate(all="ignore"):
        gaps = np.nan_to_num([gap(x) for x in points], nan=np.inf, neginf=np.inf)
    assert 0 < gaps.argmin() < len(STEPS) - 1
    return gaps.min()


class Quadratics:
    """A FiniteSum's shares, x' H_i x / 2 - c_i' x + d_i, at many points at once."""

    def __init__(self, problem):
        rows = len(problem.y)
        self.H = np.array([A.T @ A / rows for A, _ in problem.sites])
        self.c = np.array([A.T @ b / rows for A, b in problem.sites])
        self.d = np.array([b @ b / (2 * rows) for _, b in problem.sites])
        self.start = np.tile(problem.x0, (len(STEPS), 1))

    def gradient(self, i, x):
        return x @ self.H[i] - self.c[i]

    def gradients(self, x):
        return x @ self.H - self.c[:, None]

    def values(self, x):
        return np.sum((x @ self.H / 2 - self.c[:, None]) * x, axis=2) + self.d[:, None]


def _no_penalty(x):
    return 0


def _draws(p, count):
    return np.random.default_rng(0).choice(len(p), count, p=p)


@quietly
def gradient_descent(problem, rounds, penalty_gradient=_no_penalty):
    f = Quadratics(problem)
    x, step = f.start, 0.99 * STEPS / np.linalg.norm(f.H.sum(axis=0), 2)  # so just under 2 / L is tried
    for _ in range(rounds // problem.m):
        x = (x - step * (f.gradients(x).sum(axis=0) + penalty_gradient(x))) / (1 + step * problem.mu)
    return x


@quietly
def saga(problem, rounds, p, unbiased=True, penalty_gradient=_no_penalty):
    """SAG if not `unbiased`."""
    f = Quadratics(problem)
    x, step, table = f.start, STEPS / problem.L.sum(), f.gradients(f.start)
    total = table.sum(axis=0)
    for i in _draws(p, rounds - problem.m):
        change = f.gradient(i, x) - table[i]
        estimate = total + (change / p[i] if unbiased else change) + penalty_gradient(x)
        x = (x - step * estimate) / (1 + step * problem.mu)
        table[i] += change
        total += change
    return x


@quietly
def prox_svrg(problem, rounds, p, worst_site=None):
    """Epochs of 2m steps. For the worst site a step costs m more rounds, as Katyusha's does: it needs every value."""
    f, m, shares = Quadratics(problem), problem.m, problem.shares[:, None]

    def partials(x):
        if not worst_site:
            return np.ones((m, 1, 1))
        scores = worst_site.sharpness * f.values(x) / shares
        weights = np.exp(scores - scores.max(axis=0))
        return (weights / weights.sum(axis=0) / shares)[:, :, None]

    x, step = f.start, STEPS / problem.L.sum()
    epochs = rounds // (m + 2 * m * (m + 1 if worst_site else 1))
    for epoch in _draws(p, (epochs, 2 * m)):
        stored = f.gradients(x)
        for i in epoch:
            now = partials(x)
            estimate = np.sum(now * stored, axis=0) + now[i] * (f.gradient(i, x) - stored[i]) / p[i]
            x = (x - step * estimate) / (1 + step * problem.mu)
    return x


@quietly
def block_descent(problem, rounds, full_batch=False):
    """Gradient steps on a random block, or on all, with the last block eliminated. A_m is the identity."""
    blocks, last = problem.blocks, problem.last
    A = np.hstack([block.A for block in blocks])
    parts = np.split(np.arange(A.shape[1]), np.cumsum([len(block.q) for block in blocks])[:-1])
    H, c = A.T @ last.P @ A, A.T @ (last.P @ problem.b + last.q)
    for block, part in zip(blocks, parts, strict=True):
        H[np.ix_(part, part)] += block.P
        c[part] -= block.q
    if full_batch:
        parts, rounds = [np.concatenate(parts)], rounds // len(blocks)
    x, steps = np.zeros((len(STEPS), len(c))), [0.99 * STEPS / np.linalg.norm(H[np.ix_(p, p)], 2) for p in parts]
    for i in _draws(np.full(len(parts), 1 / len(parts)), rounds):
        x[:, parts[i]] -= steps[i] * (x @ H - c)[:, parts[i]]
    return x
