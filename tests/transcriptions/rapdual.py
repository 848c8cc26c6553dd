"""Lan and Yang, "Accelerated stochastic algorithms for nonconvex finite-sum and multi-block optimization",
Algorithms 3 and 4."""

from dataclasses import dataclass
from math import ceil, log, sqrt

import numpy as np

import starfed
from exchanges import recording, steps_of
from transcriptions.problems import ENDLESS, Scad


@dataclass
class Block:
    """A_i, and f_i = x' P x / 2 + q' x plus the problem's penalty."""

    A: np.ndarray
    P: np.ndarray
    q: np.ndarray


@dataclass
class MultiBlock:
    """(1.4): the sum of the f_i is least subject to sum of A_i x_i = b. The last block is the server's."""

    blocks: list[Block]
    last: Block
    b: np.ndarray
    scad: Scad | None = None

    @property
    def L(self):
        return np.linalg.eigvalsh(self.last.P)[-1] + (self.scad.L if self.scad else 0)

    @property
    def mu(self):
        """Any positive mu is valid for a convex problem; Starfed takes L / 10."""
        return self.scad.mu if self.scad else self.L / 10

    def nabla_f(self, block, x):
        return block.P @ x + block.q + (self.scad.gradient(x) if self.scad else 0)

    def argmin(self, block, linear, weight):
        """Of f_i(x) + <linear, x> + weight |x|^2 / 2, by majorising the penalty."""
        x, bound = np.zeros(len(linear)), self.scad.L if self.scad else 0
        inverse = np.linalg.inv(block.P + (weight + bound) * np.eye(len(x)))
        for _ in range(1000):
            step = inverse @ (self.nabla_f(block, x) + linear + weight * x)
            x = x - step
            if np.abs(step).max() < 1e-14:
                break
        return x

    def steps(self, folder, method, rounds, **tables):
        files = [str(folder / f"site{at}.npz") for at in range(len(self.blocks))]
        for file, block in zip(files, self.blocks, strict=True):
            np.savez(file, **vars(block))
        np.savez(folder / "last.npz", b=self.b, **vars(self.last))
        job = {
            "data": {"partition": "blocks", "files": files, "constraint": str(folder / "last.npz")},
            "model": self.scad.model if self.scad else {},
            "method": ENDLESS | {"name": "rapdual", "max_rounds": rounds} | method,
        }
        with recording() as exchanges:
            starfed.simulate(job | tables)
        return steps_of(exchanges, len(self.blocks))


def rapdual_constants(problem, inner=1.0, full_batch=False):
    """m - 1, alpha and s of (3.10); `inner` is the fraction of s that is run. The batch version has one block."""
    L, mu, A = problem.L, problem.mu, [np.linalg.solve(problem.last.A, block.A) for block in problem.blocks]
    if full_batch:  # no site knows |A|, so Starfed estimates its square and adds a tenth
        blocks, A_bar = 1, sqrt(1.1) * np.linalg.norm(np.hstack(A), 2)
    else:
        blocks, A_bar = len(A), max(np.linalg.norm(A_i, 2) for A_i in A)
    M_hat, c = (2 + L / mu) * max(2, L**2 / mu**2), (2 * mu + L) * A_bar**2 / mu
    alpha = 1 - 2 / (blocks * (sqrt(1 + 8 * c) + 1))
    return blocks, alpha, ceil(inner * ceil(-log(M_hat) / log(alpha)))


def rapdual(problem, draws, inner=1.0, full_batch=False):
    """Yields y and A x as they are before the constraint is multiplied by the inverse of A_m."""
    blocks, alpha, s = rapdual_constants(problem, inner, full_batch)
    mu, A_m, draws = problem.mu, problem.last.A, iter(draws)
    alpha_t, tau, eta = blocks * alpha, alpha / (1 - alpha), (alpha - (blocks - 1) / blocks) * mu / (1 - alpha)
    A, b = np.linalg.solve(A_m, np.hstack([block.A for block in problem.blocks])), np.linalg.solve(A_m, problem.b)
    part = np.split(np.arange(A.shape[1]), np.cumsum([len(block.q) for block in problem.blocks])[:-1])
    x_bar, x_m_bar = np.zeros(A.shape[1]), b
    while True:
        x, x_before, g = x_bar, x_bar, -x_m_bar
        for _ in range(s):
            x_tilde = alpha_t * (x - x_before) + x
            g = (tau * g + A @ x_tilde - b) / (1 + tau)
            y = -(problem.nabla_f(problem.last, -g) + 2 * mu * (-g - x_m_bar))
            x_before, x = x, x.copy()
            for i in range(len(part)) if full_batch else [next(draws)]:
                linear = A[:, part[i]].T @ y - 2 * mu * x_bar[part[i]] - eta * x_before[part[i]]
                x[part[i]] = problem.argmin(problem.blocks[i], linear, 2 * mu + eta)
            yield np.linalg.solve(A_m.T, y), A_m @ A @ x
        x_bar, x_m_bar = x, problem.argmin(problem.last, y - 2 * mu * x_m_bar, 2 * mu)
