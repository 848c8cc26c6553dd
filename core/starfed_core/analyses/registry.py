"""From a job's tables to the analysis that they ask for."""

from collections.abc import Mapping, Sequence
from typing import Any

from starfed_core.analyses.base import Analysis, ServerData
from starfed_core.analyses.columns.block_fit import BlockFit, DualFit
from starfed_core.analyses.columns.column_fit import ColumnFit
from starfed_core.analyses.compare import Comparing
from starfed_core.analyses.contrasts import Contrasts
from starfed_core.analyses.describe import Describing
from starfed_core.analyses.fit import Fit
from starfed_core.analyses.heterogeneity.analysis import Heterogeneity
from starfed_core.analyses.margins.analysis import Margins
from starfed_core.analyses.matching import Match, match
from starfed_core.analyses.path import PathFit
from starfed_core.analyses.private_fit import PrivateFit
from starfed_core.analyses.relay_fit import RelayFit
from starfed_core.analyses.sum_fit import SumFit
from starfed_core.analyses.table.analysis import Tabulating
from starfed_core.analyses.validate.analysis import Validation
from starfed_core.base.errors import InputError, blamed_on, suggestion
from starfed_core.job.data_table import check_names
from starfed_core.job.tables import Job
from starfed_core.models.registry import model_of
from starfed_core.solvers.driver.solver import BlockSolver
from starfed_core.solvers.own.finding import own_names
from starfed_core.solvers.own.spelling import with_own_methods_spelt_out
from starfed_core.solvers.registry import METHODS, all_methods, job_with_method_keys
from starfed_core.solvers.relay.method import Relay

KINDS: dict[str, type[Analysis]] = {
    "fit": Fit,
    "describe": Describing,
    "table": Tabulating,
    "compare": Comparing,
    "validate": Validation,
    "margins": Margins,
    "contrasts": Contrasts,
    "heterogeneity": Heterogeneity,
}


def read_job(tables: Mapping[str, Any], source: str) -> Job:
    """A job whose every key and name is known. Whether they go together is for `match`."""
    job = job_with_method_keys().check(with_own_methods_spelt_out(tables, all_methods()), source)
    with blamed_on(source):
        model_of(job.model)
        if (name := job.method.name) not in all_methods():
            known = [*METHODS, *own_names()]
            raise InputError(f"method.name: unknown method {name!r}{suggestion(name, known)} ({', '.join(known)})")
    return job


def analysis_of(job: Job, names: Sequence[str] = (), server_data: ServerData = None, kind: str = "fit") -> Analysis:
    """Raises every refusal that the job alone shows. Without the names of its sites, it is good for its manifest."""
    if job.analyses:
        raise InputError("this takes a job of one fit, with no [analyses]")
    check_names(list(names), "agents")
    found = match(job, KINDS[kind].purpose, names)
    return (_kind_of_fit(found) if KINDS[kind] is Fit else KINDS[kind])(job, found, names, server_data)


def _kind_of_fit(found: Match) -> type[Analysis]:
    job = found.job
    if job.privacy.epsilon:
        return PrivateFit
    if job.data.partition == "rows":
        return PathFit if job.has_path else RelayFit if isinstance(found.solver, Relay) else SumFit
    return (
        ColumnFit if job.data.partition == "columns" else BlockFit if isinstance(found.solver, BlockSolver) else DualFit
    )
