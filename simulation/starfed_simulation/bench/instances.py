"""Problems that benchmarks make for themselves: synthetic sites, and the papers' test problems."""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from starfed_agent.data.table import LABEL, Table, array_table
from starfed_agent.offline.local_job import table_source
from starfed_agent.privacy.policy import Policy
from starfed_agent.sources.base import Source
from starfed_agent.sources.blocks import BlockSource
from starfed_agent.sources.function import FunctionSource, LocalFunction
from starfed_core.analyses.base import ServerData
from starfed_core.base.arrays import Indices, Vector
from starfed_core.base.errors import InputError, suggestion
from starfed_core.job.tables import ModelSettings
from starfed_core.maths.families import family_of
from starfed_core.solvers.problems.server_data import Constraint
from starfed_simulation.breast_cancer import load_breast_cancer

_SMOOTHED_SCAD = {"penalty": "scad", "l1": 2.0, "gamma": 4.0, "smoothing": 1e-3}


@dataclass
class Instance:
    sources: dict[str, Source]
    tables: dict[str, Any] = field(default_factory=dict)
    server_data: ServerData = None
    solution: Vector | None = None
    lower_bound: Callable[[float], float] | None = None
    table: Table | None = None
    """All sites' rows, where they have any."""


def site_names(count: int) -> list[str]:
    return [f"site{at + 1:0{len(str(count))}}" for at in range(count)]


def _from_rows(
    features: Any, labels: Vector, shards: list[Indices] | None, model: dict[str, Any], weights: Vector | None = None
) -> Instance:
    """Without shards, each row is an agent."""
    table = array_table(features, labels, weights)
    shards = list(np.arange(len(labels))[:, None]) if shards is None else shards
    named = zip(site_names(len(shards)), shards, strict=True)
    data = {"label": LABEL} | ({} if weights is None else {"weights": "weight"})
    sources: dict[str, Source] = {name: table_source(name, table.take(rows)) for name, rows in named}
    return Instance(sources, {"data": data, "model": model}, table=table)


def synthetic(
    rows: int = 4000, features: int = 20, sites: int = 10, loss: str = "logistic", nonzero: int = 0, seed: int = 0
) -> Instance:
    """Sites that differ in size and in their labels. Dense features are correlated, on scales from 0.01 to 100;
    with `nonzero` entries a row they are sparse instead, with a few common columns and many rare ones."""
    rng = np.random.default_rng(seed)
    if nonzero:
        columns = (features * rng.random(rows * nonzero) ** 3).astype(int)
        values = rng.random(rows * nonzero) / math.sqrt(nonzero / 3)
        matrix = sparse.csr_array((values, (np.repeat(np.arange(rows), nonzero), columns)), (rows, features))
        predictor = matrix @ rng.normal(0, 3, features)
    else:
        matrix = rng.standard_normal((rows, features)) + rng.standard_normal((rows, 1))
        predictor = matrix @ rng.standard_normal(features)
        predictor *= 1.5 / predictor.std()
        matrix = (matrix + rng.normal(0, 3, features)) * 10 ** rng.uniform(-2, 2, features)
    labels = family_of(ModelSettings(loss=loss)).draw(predictor, rng)
    order = np.argsort(predictor + 2 * predictor.std() * rng.standard_normal(rows))
    sizes = 1 + rng.multinomial(rows - sites, rng.dirichlet(np.full(sites, 2.0)))
    return _from_rows(matrix, labels, np.split(order, np.cumsum(sizes)[:-1]), {"loss": loss})


def scad_least_squares(m: int = 1000, n: int = 100, seed: int = 0) -> Instance:
    """Lan and Yang, section 4.1."""
    rng = np.random.default_rng(seed)
    matrix, truth = rng.standard_normal((m, n)), np.zeros(n)
    truth[rng.choice(n, min(20, n), replace=False)] = rng.standard_normal(min(20, n))
    model = {"loss": "squared", "intercept": False, "penalty_weight": 0.005, **_SMOOTHED_SCAD}
    return _from_rows(sparse.csr_array(matrix), matrix @ truth, None, model)


def compressed_sensing(m: int = 1000, n: int = 100, seed: int = 0, columns_per_agent: int = 1) -> Instance:
    """Lan and Yang, section 4.2: m blocks of one column, and an identity as the last block.
    The batch method takes the same steps however the columns are grouped, and is simulated faster with few agents."""
    rng = np.random.default_rng(seed)
    matrix, truth = rng.standard_normal((n, m)) * (rng.random((n, m)) < 0.1), np.zeros(m + n)
    truth[rng.choice(m + n, m // 5, replace=False)] = rng.standard_normal(m // 5)
    blocks = np.split(matrix, range(columns_per_agent, m, columns_per_agent), axis=1)
    columns = zip(site_names(len(blocks)), blocks, strict=True)
    tables = {"data": {"partition": "blocks", "constraint": "in memory"}, "model": _SMOOTHED_SCAD}
    own, last = truth[:m], truth[m:]
    target = matrix @ own + last
    constraint = Constraint(target, np.eye(n))
    return Instance(
        {name: BlockSource(name, partial(dict, A=A.copy()), Policy()) for name, A in columns},
        tables,
        constraint,
    )


def weighted_least_squares(m: int = 10_000, n: int = 100, seed: int = 0) -> Instance:
    """Wang and Zhang, section 7.1: sqrt(m) rows weigh m times the rest, and the Lipschitz constants sum to 1."""
    rng = np.random.default_rng(seed)
    matrix, weights = rng.standard_normal((m, n)), np.where(np.arange(m) < math.isqrt(m), float(m), 1.0)
    matrix /= math.sqrt(np.average((matrix**2).sum(axis=1), weights=weights))
    model = {"loss": "squared", "intercept": False, "l2": 1e-5}
    return _from_rows(sparse.csr_array(matrix), rng.standard_normal(m), None, model, weights)


def many_levels(rows: int = 200_000, levels: int = 2000, sites: int = 2, seed: int = 0) -> Instance:
    """A logistic model of five numbers and one factor."""
    rng = np.random.default_rng(seed)
    numbers, level = rng.standard_normal((rows, 5)), rng.integers(levels, size=rows)
    labels = family_of(ModelSettings()).draw(numbers[:, 0] / 2 + rng.normal(0, 0.3, levels)[level], rng)
    instance = _from_rows(np.column_stack([numbers, level]), labels, np.array_split(np.arange(rows), sites), {})
    instance.tables["data"]["categorical"] = ["6"]
    return instance


def breast_cancer(features: int = 10, raw: bool = False) -> Instance:
    """The Wisconsin data with a row an agent. Unless it is raw, it is standardised as in Lan, Li and Zhou."""
    matrix, labels, _ = load_breast_cancer("the breast_cancer instance")
    if raw:
        return _from_rows(matrix[:, :features], 1.0 * labels, None, {})
    means, spreads = matrix.mean(axis=0), matrix.std(axis=0)
    matrix = ((matrix - means) / spreads)[:, :features]
    return _from_rows(sparse.csr_array(matrix), 2.0 * labels - 1, None, {"intercept": False})


def lower_bound(m: int = 10, n: int = 100, condition: float = 100.0) -> Instance:
    """Lan and Zhou, section 3.3, with mu = 1 and n coordinates an agent. The bound is their (3.43)."""
    root = math.sqrt(condition)
    chain = 2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
    chain[-1, -1] = (root + 3) / (root + 1)
    chain, pull = chain * (condition - 1) / 4, np.eye(n)[0] * (condition - 1) / 4

    def value_and_gradient(own: slice, x: Vector) -> tuple[float, Vector]:
        gradient = np.zeros(m * n)
        gradient[own] = chain @ x[own] - pull
        return float(0.5 * x[own] @ (gradient[own] - pull)), gradient

    parts = (partial(value_and_gradient, slice(at * n, (at + 1) * n)) for at in range(m))
    functions = zip(site_names(m), (LocalFunction(m * n, part, condition - 1) for part in parts), strict=True)
    return Instance(
        {name: FunctionSource(name, function) for name, function in functions},
        {"model": {"l2": 1.0}, "method": {"curvature": "none"}},
        solution=np.tile(((root - 1) / (root + 1)) ** np.arange(1, n + 1), m),
        lower_bound=lambda steps: 0.5 * math.exp(-4 * steps * root / (m * (root + 1) ** 2 - 4 * root)),
    )


_MAKERS: dict[str, Callable[..., Instance]] = {
    maker.__name__: maker
    for maker in (
        *(synthetic, many_levels, breast_cancer),
        *(scad_least_squares, compressed_sensing, weighted_least_squares, lower_bound),
    )
}


def check_instance(table: dict[str, Any], where: str) -> None:
    name = str(table.get("name"))
    if name not in _MAKERS:
        raise InputError(f"{where}: instance.name is one of {', '.join(_MAKERS)}{suggestion(name, _MAKERS)}")
    known = {key: parameter.default for key, parameter in inspect.signature(_MAKERS[name]).parameters.items()}
    for key, value in table.items():
        if key != "name" and key not in known:
            raise InputError(f"{where}: the instance {name!r} takes {', '.join(known)}, not {key!r}")
        if key != "name" and not _is_like(value, known[key]):
            raise InputError(f"{where}: instance.{key} should be like {known[key]!r}, not {value!r}")
    if name == "synthetic" and table.get("sites", known["sites"]) > table.get("rows", known["rows"]):
        raise InputError(f"{where}: more sites than rows")


def _is_like(value: Any, default: Any) -> bool:
    if isinstance(default, str):
        return isinstance(value, str)
    return isinstance(value, int | type(default)) and value >= min(default, 1)


def make_instance(table: dict[str, Any]) -> Instance:
    return _MAKERS[table["name"]](**{key: value for key, value in table.items() if key != "name"})
