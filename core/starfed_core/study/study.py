"""From a job to its run: one analysis, a study of several, or either on the sites that remain."""

from collections.abc import Sequence

from starfed_core.analyses.base import Analysis, ServerData
from starfed_core.analyses.registry import analysis_of
from starfed_core.job.tables import Job
from starfed_core.protocol.documents import Purpose
from starfed_core.study.advice import advice_on_slow_sites
from starfed_core.study.planning import for_describing
from starfed_core.study.remaining import Remaining
from starfed_core.study.together import Study

JobRun = Analysis | Study | Remaining


def run_of(job: Job, names: Sequence[str], server_data: ServerData = None, purpose: Purpose = "fit") -> JobRun:
    def begin(job: Job, names: Sequence[str]) -> Analysis | Study:
        run: Analysis | Study
        if job.analyses and purpose == "fit":
            run = Study(job, names)
        else:
            run = analysis_of(for_describing(job) if job.analyses else job, names, server_data, purpose)
        analyses = run.analyses.values() if isinstance(run, Study) else [run]
        for each in analyses:
            each.match.solver.check_at_server()
        run.progress.advice_on_slow_sites = advice_on_slow_sites(analyses)
        return run

    return Remaining(job, names, begin) if job.network.min_agents else begin(job, names)
