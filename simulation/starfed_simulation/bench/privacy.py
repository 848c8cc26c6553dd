"""A benchmark of private fits: held-out accuracy against epsilon. The scores are taken from outside, for free."""

import hashlib
import statistics
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from starfed_agent.offline.local_job import LocalJob
from starfed_agent.offline.new_rows import rows_for_model
from starfed_agent.offline.predict import linear_part
from starfed_agent.readers.toml import read_toml
from starfed_core.analyses.registry import analysis_of
from starfed_core.base.errors import InputError, blamed_on
from starfed_core.display.charts import line_chart
from starfed_core.display.page import csv_text, element, html_table, page
from starfed_core.job.data_table import Reading
from starfed_core.job.label_rule import LabelRule
from starfed_core.job.settings import Count, Positive, Settings
from starfed_core.job.variables import Variable
from starfed_core.maths.families import family_of
from starfed_proto.storage import write_atomically
from starfed_simulation.bench.tables import Written
from starfed_simulation.world import World

Record = dict[str, Any]
_EXACT = "no privacy"


class PrivateCase(Settings):
    job: str
    test_file: str
    test_data: dict[str, Any] = {}
    """Keys of [data] that say how the test file is read, where that differs."""
    method: dict[str, Any] = {}


class PrivacyBenchmark(Settings):
    title: str = "Accuracy against epsilon"
    epsilons: Annotated[list[Positive], Field(min_length=1)]
    repeats: Count = 10
    cases: Annotated[dict[str, PrivateCase], Field(min_length=1)]


def _job_of(folder: Path, case: PrivateCase, epsilon: float | None) -> LocalJob:
    tables = read_toml(folder / case.job)
    tables["method"] = tables.get("method", {}) | case.method
    tables["privacy"] = tables.get("privacy", {}) | {"epsilon": epsilon}
    if epsilon is None:
        del tables["privacy"]
        tables["data"] = {key: value for key, value in tables.get("data", {}).items() if key != "bounds"}
    return LocalJob.load(tables, (folder / case.job).parent)


def score_fit(folder: Path, case: PrivateCase, epsilon: float | None) -> Record:
    local = _job_of(folder, case, epsilon)
    world = World(analysis_of(local.job, list(sources := local.sources())), sources)
    if (model := world.run.outputs(ending := world.play()).model) is None:
        raise InputError(f"{case.job} gives no model: {ending.reason}")
    rows = rows_for_model(model, folder / case.test_file, Reading.check(case.test_data, "test_data"), with_label=True)
    rows = rows.where(rows.complete([column.name for column in rows.table.columns.values()]))
    intercepts, coefficients = model.weights()
    predictor, label = linear_part(rows, model.design, coefficients, "blank", None, intercepts)[:, 0], model.label or ""
    usable = ~np.isnan(predictor)
    rows, predictor, family = rows.where(usable), predictor[usable], family_of(local.job.model)
    if not family.has_classes:
        return {"rmse": float(np.sqrt(np.mean((predictor - rows.numbers(Variable(label))) ** 2)))}
    labels = (
        rows.rule_holds(label, LabelRule.parse(model.positive)) if model.positive else rows.codes(label, model.classes)
    )
    return {"accuracy": float(np.mean(family.classify(predictor) == labels))}


def privacy_tasks(
    path: Path, benchmark: PrivacyBenchmark
) -> dict[tuple[str, float | None, int], tuple[str, tuple[Any, ...]]]:
    """For each case, epsilon and repeat: the key that its result is stored under, and the arguments of `score_fit`."""
    tasks = {}
    for name, case in benchmark.cases.items():
        with blamed_on(f"{path}, case {name!r}"):
            local = _job_of(path.parent, case, benchmark.epsilons[0])
            files = [
                local.path(each)
                for each in filter(None, [local.job.data.file, *local.job.data.files_by_agent().values()])
            ]
            stamps = [
                (each.stat().st_size, each.stat().st_mtime_ns)
                for each in (*files, LocalJob(local.job, path.parent).path(case.test_file))
            ]
        for epsilon, repeats in [(None, 1), *((each, benchmark.repeats) for each in benchmark.epsilons)]:
            for repeat in range(repeats):
                key = repr((local.job.model_dump_json(exclude={"privacy": {"epsilon"}}), case, stamps, epsilon, repeat))
                tasks[name, epsilon, repeat] = (
                    hashlib.sha256(key.encode()).hexdigest()[:20],
                    (path.parent, case, epsilon),
                )
    return tasks


def write_privacy_results(
    folder: Path, benchmark: PrivacyBenchmark, records: dict[tuple[str, float | None, int], Record]
) -> Written:
    found: dict[tuple[str, str, float | None], list[float]] = {}
    for (case, epsilon, _), record in records.items():
        score = "accuracy" if "accuracy" in record else "rmse"
        found.setdefault((case, score, epsilon), []).append(record[score])
    header = ["case", "score", "epsilon", "median", "least", "greatest"]
    rows: list[list[object]] = [
        [case, score, epsilon or _EXACT, statistics.median(each), min(each), max(each)]
        for (case, score, epsilon), each in found.items()
    ]
    charts = []
    for score in dict.fromkeys(score for _, score, _ in found):
        series = {}
        for case in (case for case, own, epsilon in found if own == score and epsilon is None):
            series[case] = [(each, statistics.median(found[case, score, each])) for each in sorted(benchmark.epsilons)]
            series[f"{case}, {_EXACT}"] = [(each, found[case, score, None][0]) for each, _ in series[case]]
        charts.append(line_chart(series, "epsilon", f"median held-out {score}", log_x=True, width=640, log_y=False))
    write_atomically(folder / "results.csv", csv_text(header, rows).encode())
    write_atomically(
        folder / "report.html",
        page(benchmark.title, [element("h1", benchmark.title), *charts, html_table(header, rows)]).encode(),
    )
    return Written((header, rows), (header, rows))
