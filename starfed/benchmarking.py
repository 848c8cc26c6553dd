"""Benchmarks from Python."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from starfed_agent.sources.function import LocalFunction
from starfed_core.base.errors import InputError
from starfed_core.solvers.own.finding import MethodFunction
from starfed_simulation.bench.handed import Handed
from starfed_simulation.bench.runner import run_benchmark


def bench(
    spec: str | PathLike[str] | Mapping[str, Any],
    out: str | PathLike[str],
    *,
    methods: Mapping[str, MethodFunction] | None = None,
    functions: Mapping[str, Mapping[str, LocalFunction]] | None = None,
    start: Mapping[str, ArrayLike] | None = None,
    workers: int = 0,
) -> list[dict[str, Any]]:
    """Run a benchmark, given as a file or as its tables, and return the rows of its results.csv.

    `methods` are your own, by name. `functions` are cases by name, each with a function for every agent, and `start`
    has their starting points. Runs with any of these stay in this process; so do all others, without `workers`.
    """
    if not isinstance(workers, int) or workers < 0:
        raise InputError("workers should be a whole number that is not negative")
    path, tables = (Path("the benchmark"), dict(spec)) if isinstance(spec, Mapping) else (Path(spec), None)
    with Handed(methods or {}, functions or {}, {} if start is None else start).in_use():
        header, rows = run_benchmark(path, Path(out), workers, None, lambda progress: None, tables).results
    return [dict(zip(header, row, strict=True)) for row in rows]
