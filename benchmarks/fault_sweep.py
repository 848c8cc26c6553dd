"""Seeded simulations with random methods, problems and faults, each checked against a pooled solve."""

import argparse
import multiprocessing
import sys
from collections import Counter
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from starfed_agent.data.table import array_table
from starfed_agent.offline.local_job import table_source
from starfed_agent.privacy.policy import Policy
from starfed_agent.sources.base import Source
from starfed_agent.sources.blocks import BlockSource
from starfed_core.methods.registry import METHODS, read_job
from starfed_core.problems.blocks import Constraint
from starfed_core.run.coordinator import Coordinator
from starfed_simulation.world import World

TOLERANCE = 1e-10


class Outcome(NamedTuple):
    seed: int
    method: str
    status: str
    error: float
    """The true relative gap, over the tolerance."""


def random_settings(rng: np.random.Generator, name: str, agents: int) -> dict[str, Any]:
    def sometimes(most: float) -> float:
        return float(rng.uniform(0, most) * rng.integers(2))

    faults = {f"{kind}_reply_probability": sometimes(0.3) for kind in ("lost", "late", "repeated")} | {
        "response_probability": [1 - sometimes(0.9) for _ in range(agents)],
        "latency": 0.05,
        "latency_spread": sometimes(2),
        "straggler_probability": sometimes(0.2),
        "straggler_tail": 1.2,
        "outage_probability": sometimes(0.03),
        "crash_probability": sometimes(0.05),
    }
    method = {"name": name, "steps": str(rng.choice(["auto", "paper"])), "curvature": str(rng.choice(["auto", "none"]))}
    method_numbers = {"tolerance": TOLERANCE, "max_rounds": 1500, "seed": int(rng.integers(2**31))}
    return {"faults": faults, "method": method | method_numbers, "network": {"in_flight": int(rng.integers(1, 5))}}


def trial(seed: int) -> Outcome:
    rng, name = np.random.default_rng(seed), list(METHODS)[seed % len(METHODS)]
    agents, rows, l2 = int(rng.integers(2, 5)), 60, float(10 ** rng.uniform(-1.5, 0))
    X = rng.standard_normal((rows, 4)) + rng.uniform(0, 1) * rng.standard_normal((rows, 1))
    y: Any
    y, is_logistic = X @ rng.standard_normal(4) + rng.standard_normal(rows), name != "rapdual" and rng.random() < 0.6
    y, tables, server_data = (y > 0) * 1.0 if is_logistic else y, random_settings(rng, name, agents), None
    sources: dict[str, Source]
    if name == "rapdual":  # the last block is the residual, and takes the l2 penalty too
        parts = np.array_split(X / np.sqrt(rows), agents, axis=1)
        sources = {f"s{at}": BlockSource(f"s{at}", partial(dict, A=part), Policy()) for at, part in enumerate(parts)}
        server_data = Constraint(y / np.sqrt(rows), np.eye(rows), (1 - l2) * np.eye(rows))
        tables["data"] = {"partition": "blocks", "constraint": "in memory"}
    else:
        table, shards = array_table(X, y), np.array_split(np.argsort(y), agents)
        sources = {f"s{at}": table_source(f"s{at}", table.take(shard)) for at, shard in enumerate(shards)}
        tables["data"] = {"label": "label"}
    tables["model"] = {"loss": "logistic" if is_logistic else "squared", "l2": l2, "intercept": False}
    run = Coordinator(read_job(tables, "the sweep"), list(sources), server_data)
    ending = World(run, sources).play()
    model = run.model(ending)
    if ending.status != "converged" or model is None:
        return Outcome(seed, name, ending.status, np.nan)

    def objective(w: Any) -> float:
        losses = np.logaddexp(0, X @ w) - y * (X @ w) if is_logistic else 0.5 * (X @ w - y) ** 2
        return float(losses.mean() + l2 / 2 * w @ w)

    best = np.zeros(4)
    for _ in range(30):
        mean = expit(X @ best) if is_logistic else X @ best
        hessian = X.T * (mean * (1 - mean) if is_logistic else 1) @ X / rows + l2 * np.eye(4)
        best -= np.linalg.solve(hessian, X.T @ (mean - y) / rows + l2 * best)
    gap = objective(np.array(list(model.coefficients.values()))) - objective(best)
    return Outcome(seed, name, "converged", gap / (objective(0 * best) - objective(best)) / TOLERANCE)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=2000)
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    with multiprocessing.get_context("spawn").Pool(options.workers) as pool:
        outcomes = pool.map(trial, range(options.seeds), chunksize=10)
    for name in METHODS:
        print(name, dict(Counter(outcome.status for outcome in outcomes if outcome.method == name)))
    wrong = [outcome for outcome in outcomes if outcome.error > 1]
    print(dict(Counter(outcome.status for outcome in outcomes)), f"wrong: {wrong}")
    print(f"largest true gap over the tolerance: {np.nanmax([outcome.error for outcome in outcomes]):.2f}")
    sys.exit(bool(wrong))


if __name__ == "__main__":
    main()
