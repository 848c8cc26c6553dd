"""The passes that a path of 20 penalties takes, with set-up, scoring and the certificate: on the public data in data/,
and on generated problems with raw scales, correlated columns and uneven sites that are sorted by the label."""

import argparse
import itertools
import logging
import time
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import expit

from benchmarks.ordinary_fits import LOSSES
from starfed.api import simulate_job
from starfed_agent.data.table import array_table
from starfed_agent.offline.local_job import LocalJob, table_source
from starfed_agent.readers.toml import read_toml
from starfed_agent.sources.base import Source
from starfed_core.results.document import RunResult

CASES = Path(__file__).parent.parent / "configs" / "cases"
_PUBLIC = ("ucla", "heart", "cnsim", "wine", "parkinsons", "bike", "adult", "a9a-20", "mushrooms")
Job = dict[str, Any]


def generated(loss: str, seed: int) -> dict[str, Source]:
    rng = np.random.default_rng(seed)
    rows, width, sites = int(10 ** rng.uniform(2.5, 3.7)), int(rng.integers(3, 40)), int(rng.integers(2, 9))
    shared = rng.choice([0.0, 0.5, 0.9, 0.99])
    columns = np.sqrt(1 - shared) * rng.standard_normal((rows, width)) + np.sqrt(shared) * rng.standard_normal(
        (rows, 1)
    )
    kinds = rng.choice(["normal", "skewed", "indicator"], width, p=[0.6, 0.2, 0.2])
    columns = np.where(kinds == "skewed", np.exp(0.7 * columns), columns)
    columns = np.where(kinds == "indicator", columns > rng.uniform(0, 2, width), columns)
    sizes, is_used, first = rng.standard_normal(width), rng.random(width) < 0.5, np.eye(width)[0]
    truth = sizes * is_used + first
    predictor = columns @ truth
    predictor = (predictor - predictor.mean()) / predictor.std()
    labels = (
        rng.random(rows) < expit(rng.uniform(0.5, 4) * predictor - rng.uniform(0, 3)),
        rng.poisson(np.exp(np.minimum(rng.uniform(0.2, 1.2) * predictor + rng.uniform(-2, 4), 9))),
        1e3 + 50 * (predictor + rng.uniform(0.05, 2) * rng.standard_t(4, rows)),
    )[LOSSES.index(loss)].astype(float)
    table = array_table((columns + rng.uniform(0, 5, width)) * 10 ** rng.uniform(-2, 3, width), labels, None)
    ends = (rows * (np.arange(1, sites) / sites) ** 2).astype(int) + 5
    parts = np.split(np.argsort(labels, kind="stable"), ends)
    return {f"s{at}": table_source(f"s{at}", table.take(np.sort(part))) for at, part in enumerate(parts)}


def crowded(seed: int) -> dict[str, Source]:
    """Two to seven rows for each column, so that a line parts the classes, or nearly does."""
    rng = np.random.default_rng(seed)
    rows = int((width := int(rng.integers(20, 60))) * rng.uniform(2, 7))
    columns = rng.standard_normal((rows, width)) + 0.5 * rng.standard_normal((rows, 1))
    labels = rng.random(rows) < expit(columns[:, :10] @ rng.standard_normal(10) * rng.uniform(0.5, 1.5))
    table, halves = array_table(columns, 1.0 * labels, None), np.array_split(np.arange(rows), 2)
    return {f"s{at}": table_source(f"s{at}", table.take(half)) for at, half in enumerate(halves)}


def paths(job: Job, l1: list[float]) -> Iterator[tuple[str, Job]]:
    """Beside `"auto"` with folds, whose values the lists take."""
    held_out = job | {"data": job["data"] | {"holdout": 0.2}}
    yield "listed l1, hold-out", held_out | {"path": {"l1": l1}}
    yield "listed l2, folds", job | {"path": {"l2": np.geomspace(10, 1e-5, 20).tolist(), "folds": 5}}
    yield "auto with l2, folds", job | {"model": job["model"] | {"l2": 0.01}, "path": {"l1": "auto", "folds": 5}}


def runs(job: Job, sources: dict[str, Source] | None, only_auto: bool) -> Iterator[tuple[str, RunResult]]:
    def run(tables: Job) -> RunResult:
        result = simulate_job(LocalJob.load(tables, CASES), sources=sources).result
        assert result.status == "converged", result.reason
        return result

    yield "auto, folds", (auto := run(job | {"path": {"l1": "auto", "folds": 5}}))
    for name, tables in () if only_auto else paths(job, [each.l1 for each in auto.path or ()]):
        yield name, run(tables)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="*", default=_PUBLIC)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--only-auto", action="store_true")
    parser.add_argument("--method", help="fit one model after another, by this method")
    options = parser.parse_args()
    logging.getLogger("starfed").setLevel(logging.ERROR)
    method = {"method": {"name": options.method}} if options.method else {}
    for name, standardize in itertools.product(options.cases, (True, False)):
        job, began = read_toml(CASES / f"{name}.toml"), time.monotonic()
        job["model"] = {"loss": job.get("model", {}).get("loss", "logistic"), "standardize": standardize}
        for kind, result in runs(job | method, None, options.only_auto):
            sent, seconds, began = result.bytes_up / len(result.agents), time.monotonic() - began, time.monotonic()
            print(
                f"{name}, {standardize=}, {kind}: {result.visits} passes, {sent / 1e3:,.0f} kB a site, {seconds:.1f} s"
            )
    passes = defaultdict(list)
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    for loss, seed, standardize in itertools.product(LOSSES, seeds, (True, False)):
        job = {"data": {"label": "label"}, "model": {"loss": loss, "standardize": standardize}}
        for kind, result in runs(job | method, generated(loss, seed), options.only_auto):
            passes[loss, kind].append(result.visits)
    for seed in seeds:
        job = {"data": {"label": "label"}, "model": {"standardize": True}}
        for kind, result in runs(job | method, crowded(seed), only_auto=True):
            passes["logistic with few rows", kind].append(result.visits)
    for (loss, kind), own in passes.items():
        print(f"{loss}, {kind}: a median of {np.median(own):g} passes, and at most {max(own)}, in {len(own)} runs")
        if over := sum(each > 15 for each in own):
            print(f"  {over} of them took more than 15")


if __name__ == "__main__":
    main()
