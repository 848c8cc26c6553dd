"""The benchmark file, and the trials that it stands for."""

import hashlib
import itertools
import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from starfed_agent.offline.local_job import LocalJob
from starfed_agent.readers.toml import read_toml
from starfed_core.analyses.registry import read_job
from starfed_core.base.errors import InputError, blamed_on, suggestion
from starfed_core.job.settings import Count, Positive, Settings
from starfed_core.job.tables import Job
from starfed_core.solvers.registry import METHODS, solver_of
from starfed_simulation.bench.dealing import Deal, dealt
from starfed_simulation.bench.handed import handed
from starfed_simulation.bench.instances import Instance, check_instance, make_instance

Tables = dict[str, Any]
Measure = Literal["gap", "gradient", "distance", "infeasibility", "objective", "certificate"]
_ONE_IN_FLIGHT: Tables = {"network": {"in_flight": 1}}
"""Unless a benchmark says otherwise, so that its rounds are those of the methods' own recurrences."""
_STEP_GRID = [0.3, 1.0, 3.0, 10.0]


class Case(Settings):
    job: str | None = None
    instance: Tables | None = None
    deal: Deal | None = None
    data: Tables = {}
    model: Tables = {}
    methods: list[str] | None = None
    faults: list[str] | None = None
    max_passes: Count | None = None


class Benchmark(Settings):
    title: str = "Starfed benchmark"
    measure: Measure = "gap"
    target: Positive = 1e-8
    seeds: Count | Annotated[list[int], Field(min_length=1)] = 5
    max_passes: Count = 1000
    certify: bool = False
    count: Literal["all", "training"] = "all"
    cases: Annotated[dict[str, Case], Field(min_length=1)]
    methods: dict[str, Tables] = {"rgem": {}}
    faults: dict[str, Tables] = {"none": {}}


@dataclass(frozen=True)
class Trial:
    """One simulation. It is plain data, so that any worker can run it."""

    tables: Tables
    instance: Tables | None
    folder: str
    stamps: list[list[int]]
    """The data files' sizes and times, so that a stored result is not taken for changed data."""
    measure: Measure = "gap"
    target: float = 0.0
    max_passes: int = 0
    certify: bool = False
    count: str = "all"
    deal: Tables | None = None
    functions: str | None = None
    """The name of a case whose functions were handed over in Python."""

    @property
    def key(self) -> str:
        """Without the last two fields it is the key that the first release stored the trial under."""
        parts = {name: value for name, value in asdict(self).items() if name not in ("deal", "functions") or value}
        return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:20]

    @property
    def runs_users_code(self) -> bool:
        """That may have changed since the last call, so no stored result stands for it."""
        return self.functions is not None or self._method not in METHODS

    @property
    def needs_this_process(self) -> bool:
        return self.functions is not None or self._method in handed().methods

    @property
    def _method(self) -> str:
        method = self.tables.get("method", {})
        return str(method.get("use", method.get("name", "rgem")))

    def load(self) -> tuple[Job, Instance]:
        if self.functions is not None:
            return handed().load(self.functions, read_job(_merged(_ONE_IN_FLIGHT, self.tables), "the benchmark"))
        if self.instance is None:
            tables, folder = _merged(_ONE_IN_FLIGHT, self.tables), Path(self.folder)
            if self.deal:  # the method need only suit the job once it is dealt
                local = LocalJob(read_job(tables, "the benchmark"), folder)
                return dealt(local.job, local.shards()[0] if local.job.data.file else None, Deal(**self.deal))
            local = LocalJob.load(tables, folder)
            return local.job, Instance(local.sources(), server_data=local.server_data())
        instance = make_instance(self.instance)
        job = read_job(_merged(_ONE_IN_FLIGHT, instance.tables, self.tables), "the benchmark")
        return dealt(job, instance.table, Deal(**self.deal)) if self.deal else (job, instance)

    def load_for_playing(self) -> tuple[Job, Instance]:
        """A list in a benchmark's faults repeats over the agents, so that one setting serves cases of any size."""
        job, instance = self.load()
        agents = len(instance.sources)
        lists = {key: np.resize(each, agents).tolist() for key, each in job.faults if isinstance(each, list) and each}
        method = job.method.model_copy(update={"max_rounds": min(job.method.max_rounds, self.max_passes * agents)})
        return job.model_copy(update={"faults": job.faults.model_copy(update=lists), "method": method}), instance


@dataclass(frozen=True)
class Entry:
    case: str
    faults: str
    method: str
    variant: str
    """Which point of the method's grid."""
    seed: int
    trial: Trial


def _merged(*layers: Tables) -> Tables:
    names = dict.fromkeys(name for layer in layers for name in layer)
    return {name: {key: v for layer in layers for key, v in layer.get(name, {}).items()} for name in names}


def read_benchmark(path: Path, tables: Tables | None = None) -> tuple[Benchmark, dict[str, Trial], list[Entry]]:
    """The benchmark, each case by itself, and every trial. `tables` stand for the file's own."""
    benchmark = Benchmark.check(_with_handed(read_toml(path) if tables is None else tables), str(path))
    seeds = range(benchmark.seeds) if isinstance(benchmark.seeds, int) else benchmark.seeds
    bare, entries = {}, []
    for case_name, case in benchmark.cases.items():
        base = bare[case_name] = _bare_trial(path, case_name, case)
        for faults_name, method_name in itertools.product(
            case.faults or benchmark.faults, case.methods or benchmark.methods
        ):
            for key, name in (("faults", faults_name), ("methods", method_name)):
                if name not in (known := getattr(benchmark, key)):
                    raise InputError(f"{path}: cases.{case_name}.{key}: no [{key}.{name}]{suggestion(name, known)}")
            faults = benchmark.faults[faults_name]
            where = f"{path}, case {case_name!r} with method {method_name!r} and faults {faults_name!r}"
            for variant, method, passes in _variants(method_name, benchmark.methods[method_name], where):
                for seed in seeds:
                    layers = [_with_network("faults", faults), _with_network("method", method | {"seed": seed})]
                    job = read_job(tables := _merged(base.tables, *layers), where)
                    if job.method.name not in METHODS:
                        with blamed_on(where):
                            solver_of(job).check_at_server()
                    if job.network.min_agents and benchmark.measure != "certificate":
                        raise InputError(f'{where}: min_agents changes the answer, so it needs measure = "certificate"')
                    scoring = benchmark.model_dump(include={"measure", "target", "certify", "count"})
                    most = passes or case.max_passes or benchmark.max_passes
                    trial = replace(base, tables=tables, **scoring, max_passes=most)
                    entries.append(Entry(case_name, faults_name, method_name, variant, seed, trial))
    return benchmark, bare, entries


def _with_handed(tables: Tables) -> Tables:
    """Whatever was handed over is a case or a method, with or without a table of its own."""
    for key, names in (("cases", handed().functions), ("methods", handed().methods)):
        if names and isinstance(written := tables.get(key, {}), dict):
            in_use = {each.get("name") for each in written.values() if isinstance(each, dict)}
            tables = tables | {key: written | {name: {} for name in names if name not in (*written, *in_use)}}
    return tables


def _with_network(name: str, table: Tables) -> Tables:
    """A method or a fault setting may carry keys of [network] along."""
    network = {key: table[key] for key in ("in_flight", "timeout", "patience", "min_agents") if key in table}
    return {name: {key: value for key, value in table.items() if key not in network}, "network": network}


def _variants(label: str, table: Tables, where: str) -> Iterator[tuple[str, Tables, int | None]]:
    method = {"name": label} | table
    is_untuned_baseline = method["name"] in ("fedavg", "scaffold") and "step" not in method
    grid = method.pop("grid", {"step": _STEP_GRID} if is_untuned_baseline else {})
    passes = method.pop("max_passes", None)
    if not isinstance(grid, dict) or not all(isinstance(values, list) and values for values in grid.values()):
        raise InputError(f"{where}: grid is a table of lists, such as {{ step = [0.3, 1, 3] }}")
    if passes is not None and (not isinstance(passes, int) or passes < 1):
        raise InputError(f"{where}: max_passes should be a positive whole number")
    for values in itertools.product(*grid.values()):
        chosen = dict(zip(grid, values, strict=True))
        yield ", ".join(f"{key}={value}" for key, value in chosen.items()), method | chosen, passes


def _bare_trial(path: Path, name: str, case: Case) -> Trial:
    where, folder, tables = f"{path}, case {name!r}", path.parent, {}
    if case.job:
        folder, tables = (folder / case.job).parent, read_toml(folder / case.job)
        read_job(tables, case.job)
    tables = _merged({key: tables.get(key, {}) for key in ("data", "model")}, {"data": case.data, "model": case.model})
    deal = case.deal.model_dump(exclude_defaults=True) if case.deal else None
    if name in handed().functions:
        if case.job or case.instance or case.deal:
            raise InputError(f"{where}: it has functions, and so takes no job, instance or deal")
        return Trial(tables, None, "", [], functions=name)
    if case.instance is not None:
        check_instance(case.instance, where)
        return Trial(tables, case.instance, "", [], deal=deal)
    local = LocalJob(read_job(tables, where), folder)
    data = local.job.data
    local.taking_part([data.file] if data.file else list(data.files_by_agent()))
    files = [
        local.path(each) for each in (data.file, data.labels, data.constraint, *data.files_by_agent().values()) if each
    ]
    stamps = [[file.stat().st_size, file.stat().st_mtime_ns] for file in files]
    return Trial(tables, None, str(folder.resolve()), stamps, deal=deal)
