"""Running jobs from Python."""

import contextlib
import os
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from starfed import forking
from starfed_agent.offline.local_job import JobLike, LocalJob
from starfed_agent.sources.base import Source
from starfed_agent.sources.function import FunctionSource, LocalFunction, SampleStream, starting_at
from starfed_core.base.errors import InputError, missing_extra
from starfed_core.design.description import StudyDescription
from starfed_core.display import summary
from starfed_core.display.estimates import estimates_in
from starfed_core.display.page import element
from starfed_core.display.report.sections import notebook_html
from starfed_core.job.tables import Faults
from starfed_core.results import comparison
from starfed_core.results.comparison import Comparison
from starfed_core.results.document import result_reader
from starfed_core.results.model import FittedModel
from starfed_core.results.outputs import Outputs
from starfed_core.study.study import run_of
from starfed_proto.storage import own_folder
from starfed_server.outputs import files_of, write_files
from starfed_simulation.world import Observer, World

Folder = str | PathLike[str]


@dataclass(frozen=True)
class Result:
    """`details` is result.json, and `model` is model.json or None.

    A study has a result for each of its `analyses`, by name, and one that describes has `description`.
    """

    details: dict[str, Any]
    model: dict[str, Any] | None
    analyses: dict[str, Result] = field(default_factory=dict)
    description: dict[str, Any] | None = None

    @property
    def status(self) -> str:
        return str(self.details["status"])

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def left_out(self) -> dict[str, str]:
        """The sites that the job went on without, and why."""
        return dict(self.details.get("left_out", {}))

    def table(self) -> Any:
        """The coefficients as a pandas data frame, indexed by term, with any errors, tests, intervals and ratios.

        For an analysis that is no fit, such as margins, it holds the `estimates`.
        """
        try:
            import pandas
        except ImportError:
            raise missing_extra("pandas", "a result's table") from None
        if "findings" in self.details:
            return pandas.DataFrame(self.estimates())
        model = self._fitted("this run")
        header, rows = summary.coefficient_table(model)
        table = pandas.DataFrame(rows, columns=header).set_index("term")
        if ratios := summary.ratio_table(model):
            name, *ends = ratios[0][1:]
            titles = ["term", name, *(f"{name} {end}" for end in ends)]
            table = table.join(pandas.DataFrame(ratios[1], columns=titles).set_index("term"))
        return table

    def estimates(self) -> list[dict[str, Any]]:
        """The rows of estimates.csv, for any kind of analysis. A study's have the `analysis` too."""
        own = [row._asdict() for row in estimates_in(self._outputs())] if "rounds" in self.details else []
        return own + [{"analysis": name} | row for name, each in self.analyses.items() for row in each.estimates()]

    def _outputs(self) -> Outputs:
        described = StudyDescription.model_validate(self.description) if self.description else None
        model = FittedModel.model_validate(self.model) if self.model else None
        return Outputs(result_reader().validate_python(self.details), model, [], described)

    def _fitted(self, name: str) -> FittedModel:
        if self.analyses:
            raise InputError(f"{name} is a study; take one of its analyses, as in .analyses[{min(self.analyses)!r}]")
        if self.model is None:
            raise InputError(f"{name} has no model: it ended as {self.status}")
        return FittedModel.model_validate(self.model)

    def _repr_html_(self) -> str:
        """For notebooks."""
        if "rounds" not in self.details:
            return f"<div>{element('p', self.status + ': ' + self.details['reason'])}</div>"
        parts = [notebook_html(self._outputs())]
        parts += [element("h3", name) + each._repr_html_() for name, each in self.analyses.items()]
        return "<div>" + "".join(parts) + "</div>"


def _result(outputs: Outputs) -> Result:
    model, description = (each.document() if each else None for each in (outputs.model, outputs.description))
    return Result(
        outputs.result.document(), model, {name: _result(own) for name, own in outputs.analyses.items()}, description
    )


def _result_in_new_process(function: str, job: JobLike, out: Folder | None) -> Result:
    def rebuilt(fields: dict[str, Any]) -> Result:
        return Result(**fields | {"analyses": {name: rebuilt(each) for name, each in fields["analyses"].items()}})

    return rebuilt(forking.in_new_process(function, job, out))


def run(job: JobLike, out: Folder | None = None) -> Result:
    """Fit a job, given as a file or as its tables, with a server here and an agent process for each site."""
    if forking.is_unsafe:
        return _result_in_new_process("run", job, out)
    from starfed.cluster import run_cluster  # gRPC loads only if it is used

    with contextlib.ExitStack() as stack:
        folder = Path(out if out is not None else stack.enter_context(tempfile.TemporaryDirectory()))
        stack.enter_context(one_thread())
        return _result(run_cluster(LocalJob.load(job), folder))


def simulate(
    job: JobLike,
    out: Folder | None = None,
    *,
    functions: Mapping[str, LocalFunction | SampleStream] | None = None,
    start: ArrayLike | None = None,
) -> Result:
    """Fit a job in this process, on a virtual clock. `functions`, by agent name, stand in for the job's data, and
    `start` is where their run begins."""
    if forking.is_unsafe and functions is None and start is None:
        return _result_in_new_process("simulate", job, out)
    sources = None if functions is None else {name: FunctionSource(name, each) for name, each in functions.items()}
    local = LocalJob.load(job)
    local = replace(local, job=starting_at(local.job, start))
    return _result(simulate_job(local, None if out is None else Path(out), sources))


def describe(job: JobLike) -> dict[str, Any]:
    """The contents of description.json, for a job whose files are here."""
    if forking.is_unsafe:
        return dict(forking.in_new_process("describe", job, None))
    return describe_files(LocalJob.load(job)).document()


def describe_files(local: LocalJob) -> StudyDescription:
    sources = local.sources()
    job = local.job.model_copy(update={"faults": Faults()})
    run = run_of(job, local.taking_part(list(sources)), purpose="describe")
    description = run.outputs(World(run, sources).play()).description
    assert description is not None
    return description


def compare(first: Result | Folder, second: Result | Folder) -> dict[str, Any]:
    """The likelihood-ratio test of two fits to the same rows, each a result, a model.json or its folder."""
    return compare_fits(first, second).model_dump()


def compare_fits(*fits: Result | Folder) -> Comparison:
    from starfed_agent.offline.predict import read_model

    named = []
    for fit, place in zip(fits, ("the first fit", "the second fit"), strict=True):
        model = fit._fitted(place) if isinstance(fit, Result) else read_model(Path(fit))
        if not isinstance(model, FittedModel):
            raise InputError(f"{fit} holds a site's coefficients, not a model")
        named.append((place if isinstance(fit, Result) else str(fit), model))
    return comparison.compare(named)


def serve_agent(
    server: str, name: str, function: LocalFunction | SampleStream, *, tls: Folder | None = None, insecure: bool = False
) -> str:
    """Join the server at HOST:PORT as an agent with this function, and return the run's status when it ends."""
    from starfed_agent.service.client import Client
    from starfed_proto.channel import choose_security
    from starfed_proto.endpoint import Address

    address = Address.parse(server, "server")
    bundle = choose_security(address, None if tls is None else Path(tls), insecure)
    return Client(name, FunctionSource(name, function), address, bundle).serve().status


def simulate_job(
    local: LocalJob,
    folder: Path | None = None,
    sources: Mapping[str, Source] | None = None,
    observe: Observer | None = None,
) -> Outputs:
    if sources is None:
        sources = local.sources()
    sources = {name: sources[name] for name in local.taking_part(list(sources))}
    world = World(run_of(local.job, list(sources), local.server_data()), sources)
    with own_folder(folder) if folder else contextlib.nullcontext(), one_thread():
        outputs = _on_virtual_clock(world.run.outputs(world.play(observe)))
        if folder:
            write_files(folder, files_of(outputs))
    return outputs


def _on_virtual_clock(outputs: Outputs) -> Outputs:
    analyses = {name: _on_virtual_clock(each) for name, each in outputs.analyses.items()}
    return replace(outputs, result=replace(outputs.result, clock="virtual"), analyses=analyses)


def one_thread() -> contextlib.AbstractContextManager[Any]:
    """The matrices are small and the agents many, so BLAS threads only contend; they also change the last bits."""
    return contextlib.nullcontext() if "OMP_NUM_THREADS" in os.environ else threadpool_limits(1)
