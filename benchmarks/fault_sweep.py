"""Seeded simulations with random methods, problems and faults, each checked against a pooled solve."""

import argparse
import multiprocessing
import sys
from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from benchmarks.random_problems import KINDS, RandomProblem
from starfed_agent.data.table import AnyColumn, NumberColumn, Table, TextColumn, array_table
from starfed_agent.offline.local_job import table_source
from starfed_agent.privacy.policy import Policy
from starfed_agent.sources.base import Source
from starfed_agent.sources.columns import ColumnSource
from starfed_agent.sources.table import table_loader
from starfed_core.analyses.registry import analysis_of, read_job
from starfed_core.solvers.problems.server_data import Labels, digest_id
from starfed_core.solvers.registry import METHODS
from starfed_simulation.world import World

TOLERANCES = (1e-3, 1e-6, 1e-10)
LEAST_CONVERGED = {"ridge": 0.85, "unpenalised": 0.7, "badly scaled": 0.35, "nearly collinear": 0.25}
"""Of all runs of a kind, within the cap on rounds. Baselines and the theorems' steps are among them."""


class Outcome(NamedTuple):
    seed: int
    method: str
    kind: str
    must_succeed: bool
    """The default method, the relay and Newton's, with their default steps, are expected to finish every problem."""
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
    if name == "relay":  # it follows no paper, and needs matrices
        method = {"name": name, "steps": "auto", "curvature": "auto"}
    method_numbers = {"tolerance": float(rng.choice(TOLERANCES)), "max_rounds": 1500, "seed": int(rng.integers(2**31))}
    return {"faults": faults, "method": method | method_numbers, "network": {"in_flight": int(rng.integers(1, 5))}}


def split_by_rows(problem: RandomProblem, agents: int) -> dict[str, Source]:
    table, shards = array_table(problem.features, problem.labels), np.array_split(np.argsort(problem.labels), agents)
    return {f"s{at}": table_source(f"s{at}", table.take(shard)) for at, shard in enumerate(shards)}


def split_by_columns(problem: RandomProblem, agents: int) -> tuple[dict[str, Source], Labels]:
    rows, width = problem.features.shape
    ids, sources = TextColumn("id", np.arange(rows), list(map(str, range(rows)))), dict[str, Source]()
    for at, own in enumerate(np.array_split(np.arange(width), agents)):
        columns: dict[str, AnyColumn] = {f"x{k}": NumberColumn(f"x{k}", problem.features[:, k]) for k in own}
        table = Table("the data", columns | {"id": ids}, np.arange(rows))
        sources[f"s{at}"] = ColumnSource(f"s{at}", table_loader(table), Policy())
    return sources, Labels(list(map(digest_id, ids.levels)), problem.labels, ["0", "1"] * problem.is_logistic)


def method_and_kind(seed: int) -> tuple[str, str]:
    """Each method meets every kind in turn, even if the two counts have a common factor."""
    turn, at = divmod(seed, len(METHODS))
    return list(METHODS)[at], KINDS[(at + turn) % len(KINDS)]


def trial(seed: int) -> Outcome:
    rng, (name, kind) = np.random.default_rng(seed), method_and_kind(seed)
    problem, agents = RandomProblem.draw(kind, rng), int(rng.integers(2, 5))
    tables = random_settings(rng, name, agents) | {"data": {"label": "label"}, "model": problem.model}
    if name == "rapdual":
        sources, labels = split_by_columns(problem, agents)
        tables["data"] |= {"partition": "columns", "id": "id", "labels": "in memory"}
    else:
        sources, labels = split_by_rows(problem, agents), None
    if name == "newton":
        tables["method"]["curvature"] = "auto"
    method, run = tables["method"], analysis_of(read_job(tables, "the sweep"), list(sources), labels)
    must_succeed = name in ("rgem", "newton", "relay") and method["steps"] == method["curvature"] == "auto"
    ending = World(run, sources).play()
    model, error = run.outputs(ending).model, np.nan
    if ending.status == "converged" and model:
        intercepts, coefficients = model.weights()
        gap = np.inf if kind == "separated" else problem.relative_gap(intercepts[0], coefficients[:, 0])
        error = gap / method["tolerance"]
    return Outcome(seed, name, kind, must_succeed, ending.status, error)


def complaints(outcomes: list[Outcome]) -> Iterator[str]:
    for outcome in outcomes:
        right_ending = "failed" if outcome.kind == "separated" else "converged"
        if outcome.error > 1:
            yield f"wrongly converged: {outcome}"
        elif outcome.status != right_ending and (outcome.must_succeed or outcome.status != "incomplete"):
            yield f"should have {right_ending}: {outcome}"
    for kind, least in LEAST_CONVERGED.items():
        converged = [outcome.status == "converged" for outcome in outcomes if outcome.kind == kind]
        if sum(converged) < least * len(converged):
            yield f"too few converged: {sum(converged)} of {len(converged)} {kind} problems"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=2000)
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    with multiprocessing.get_context("spawn").Pool(options.workers) as pool:
        outcomes = pool.map(trial, range(options.seeds), chunksize=10)
    for name in (*METHODS, *KINDS):
        print(name, dict(Counter(outcome.status for outcome in outcomes if name in (outcome.method, outcome.kind))))
    print(f"largest true gap over the tolerance: {np.nanmax([outcome.error for outcome in outcomes]):.2f}")
    sys.exit("\n".join(complaints(outcomes)) or None)


if __name__ == "__main__":
    main()
