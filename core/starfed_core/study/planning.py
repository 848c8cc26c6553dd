"""From a job to the analyses that it holds."""

from collections.abc import Mapping, Sequence

from starfed_core.analyses.base import Analysis
from starfed_core.analyses.matching import match
from starfed_core.analyses.registry import KINDS, analysis_of, read_job
from starfed_core.base.errors import InputError, blamed_on, suggestion
from starfed_core.job.analysis_tables import inputs_first, keys_and_tables, keys_by_analysis, tables_of
from starfed_core.job.tables import Job
from starfed_core.protocol.documents import Purpose


def analyses_of(job: Job, names: Sequence[str] = (), purpose: Purpose = "fit") -> dict[str, Analysis]:
    """Raises every refusal that the job alone shows. A job's only analysis has the empty name."""
    if not job.analyses or purpose == "describe":
        return {"": analysis_of(for_describing(job) if job.analyses else job, names, kind=purpose)}
    common, found = keys_by_analysis(job), dict[str, Analysis]()
    for name in inputs_first({name: keys.inputs for name, keys in common.items()}):
        inputs = {each: found[each] for each in common[name].inputs}
        found[name] = _analysis_in(job, name, common[name].kind, inputs, names)
    for name, analysis in found.items():
        others = [each for each in found.values() if each is not analysis]
        with blamed_on(f"analyses.{name}"):
            analysis.join_study({each: found[each] for each in analysis.keys.inputs}, others)
    return {name: found[name] for name in common}


def _analysis_in(job: Job, name: str, kind: str, inputs: Mapping[str, Analysis], names: Sequence[str]) -> Analysis:
    place = f"analyses.{name}"
    if kind not in KINDS:
        raise InputError(f"{place}: unknown kind {kind[:80]!r}{suggestion(kind, KINDS)} ({', '.join(KINDS)})")
    keys, own = keys_and_tables(name, job.analyses[name], KINDS[kind].Keys)
    with blamed_on(place):
        tables = KINDS[kind].own_job(keys, tables_of(job, own, KINDS[kind].tables), inputs)
    own_job = read_job(tables, place)
    with blamed_on(place):
        analysis = analysis_of(own_job, names, kind=kind)
    analysis.keys, analysis.rests_on = keys, list(inputs)
    return analysis


def for_describing(job: Job) -> Job:
    """`starfed describe` takes a study's own [data], and none of its analyses."""
    return read_job(tables_of(job, {}, ("data",)), "the job")


def check_job(job: Job) -> None:
    """Before it is known whether the job is to be fitted or described, and where."""
    if job.analyses:
        analyses_of(job)
    else:
        match(job)
