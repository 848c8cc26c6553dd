"""From a job to the analyses that it holds."""

from collections.abc import Collection, Mapping, Sequence

from starfed_core.analyses.base import Analysis
from starfed_core.analyses.fitted import with_fits
from starfed_core.analyses.matching import match
from starfed_core.analyses.registry import KINDS, analysis_of, read_job
from starfed_core.base.errors import InputError, blamed_on, suggestion
from starfed_core.job.analysis_tables import AnalysisKeys, inputs_first, keys_and_tables, keys_by_analysis, tables_of
from starfed_core.job.tables import Job
from starfed_core.protocol.documents import Purpose


def analyses_of(job: Job, names: Sequence[str] = (), purpose: Purpose = "fit") -> dict[str, Analysis]:
    """Raises every refusal that the job alone shows. A job's only analysis has the empty name."""
    if not job.analyses or purpose == "describe":
        return {"": analysis_of(for_describing(job) if job.analyses else job, names, kind=purpose)}
    common, found = keys_by_analysis(job), dict[str, Analysis]()

    def planned(name: str, resting_on_it: Sequence[str] = ()) -> Analysis:
        """Only an analysis's own job shows the fits in its expressions, and that job may be taken from its `of`."""
        if name in resting_on_it:
            raise _circle([*resting_on_it[resting_on_it.index(name) :], name])
        if name not in found:
            above = (*resting_on_it, name)
            inputs = {each: planned(each, above) for each in common[name].inputs}
            keys, own_job = _job_of(job, name, common[name].kind, inputs)
            fits = {each: planned(each, above) for each in _fits_in(own_job, name, common)}
            with blamed_on(f"analyses.{name}"):
                found[name] = analysis_of(with_fits(own_job, fits), names, kind=keys.kind)
            found[name].keys, found[name].rests_on = keys, list(inputs | fits)
        return found[name]

    for name in inputs_first({name: keys.inputs for name, keys in common.items()}):
        planned(name)
    for name, analysis in found.items():
        others = [each for each in found.values() if each is not analysis]
        with blamed_on(f"analyses.{name}"):
            analysis.join_study({each: found[each] for each in analysis.keys.inputs}, others)
    return {name: found[name] for name in common}


def _job_of(job: Job, name: str, kind: str, inputs: Mapping[str, Analysis]) -> tuple[AnalysisKeys, Job]:
    place = f"analyses.{name}"
    if kind not in KINDS:
        raise InputError(f"{place}: unknown kind {kind[:80]!r}{suggestion(kind, KINDS)} ({', '.join(KINDS)})")
    keys, own = keys_and_tables(name, job.analyses[name], KINDS[kind].Keys)
    with blamed_on(place):
        tables = KINDS[kind].own_job(keys, tables_of(job, own, KINDS[kind].tables), inputs)
    return keys, read_job(tables, place)


def _fits_in(own_job: Job, name: str, known: Collection[str]) -> list[str]:
    with blamed_on(f"analyses.{name}"):
        for fit in (fits := own_job.data.roles.fits):
            if fit not in known:
                raise InputError(f"fitted() names {fit[:80]!r}, which is no analysis{suggestion(fit, known)}")
    return fits


def _circle(names: Sequence[str]) -> InputError:
    hint = "; a key of the job's own [data] holds for every analysis" * (len(names) == 2)
    return InputError(f"[analyses]: fitted() goes in a circle, in which {' rests on '.join(names)}{hint}")


def for_describing(job: Job) -> Job:
    """`starfed describe` takes a study's own [data], and none of its analyses."""
    return read_job(tables_of(job, {}, ("data",)), "the job")


def check_job(job: Job) -> None:
    """Before it is known whether the job is to be fitted or described, and where."""
    if job.analyses:
        analyses_of(job)
    else:
        match(job)
