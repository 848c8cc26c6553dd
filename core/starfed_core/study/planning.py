"""From a job to the analyses that it holds."""

from collections.abc import Sequence

from starfed_core.analyses.base import Analysis
from starfed_core.analyses.matching import match
from starfed_core.analyses.registry import KINDS, analysis_of, read_job
from starfed_core.base.errors import InputError, blamed_on, suggestion
from starfed_core.job.analysis_tables import keys_by_analysis, tables_of
from starfed_core.job.tables import Job
from starfed_core.protocol.documents import Purpose


def analyses_of(job: Job, names: Sequence[str] = (), purpose: Purpose = "fit") -> dict[str, Analysis]:
    """Raises every refusal that the job alone shows. A job's only analysis has the empty name."""
    if not job.analyses or purpose == "describe":
        return {"": analysis_of(for_describing(job) if job.analyses else job, names, kind=purpose)}
    keys, found = keys_by_analysis(job), {}
    for name, own in keys.items():
        with blamed_on(place := f"analyses.{name}"):
            if own.kind not in KINDS:
                raise InputError(f"unknown kind {own.kind[:80]!r}{suggestion(own.kind, KINDS)} ({', '.join(KINDS)})")
            tables = tables_of(job, job.analyses[name], KINDS[own.kind].tables)
        own_job = read_job(tables, place)
        with blamed_on(place):
            found[name] = analysis_of(own_job, names, kind=own.kind)
    for name, analysis in found.items():
        others = [each for each in found.values() if each is not analysis]
        with blamed_on(f"analyses.{name}"):
            analysis.join_study({each: found[each] for each in keys[name].inputs}, others)
    return found


def for_describing(job: Job) -> Job:
    """`starfed describe` takes a study's own [data], and none of its analyses."""
    return read_job(tables_of(job, {}, ("data",)), "the job")


def check_job(job: Job) -> None:
    """Before it is known whether the job is to be fitted or described, and where."""
    if job.analyses:
        analyses_of(job)
    else:
        match(job)
