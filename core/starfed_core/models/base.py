"""What a model owns. Its `Loss` is all that set-up, the methods and the certificate see of it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, ClassVar

from numpy.typing import NDArray

from starfed_core.base.arrays import Matrix
from starfed_core.design.rank import aliased_terms, collinear_terms, note_aliased, note_collinear
from starfed_core.job.tables import Job, ModelSettings
from starfed_core.maths.loss import Loss
from starfed_core.models.site_sums import SiteRows
from starfed_core.protocol.documents import Plan
from starfed_core.protocol.operation import Kinds
from starfed_core.protocol.operations.reports import RowOracle
from starfed_core.results.inference import WITHOUT_MATRICES, Inferred, infer
from starfed_core.results.model import FittedModel
from starfed_core.results.null_model import null_figures
from starfed_core.results.parameters import Parameters
from starfed_core.runtime.flow import Flow
from starfed_core.setup.describing import FitSetup
from starfed_core.solvers.minimiser import Minimiser, Solution
from starfed_core.solvers.problems.totals import gather_totals

_FEW_CLUSTERS = 30
"""The usual rule of thumb for a sandwich."""
Fields = dict[str, Any]
"""Of a `FittedModel`."""


class Model(ABC):
    loss: Loss
    operations: ClassVar[Kinds] = ()
    """Its own, beyond those that any fit by rows may ask for."""
    needs_matrices: ClassVar[bool] = False
    shows_intercept: ClassVar[bool] = True
    dense_copies: ClassVar[int] = 0
    """Of the design, that a site holds at once however sparse it is."""

    def __init__(self, settings: ModelSettings) -> None:
        self.settings = settings

    def refusals(self, job: Job) -> Iterator[str]:
        """Why the job contradicts this model, if it does."""
        return iter(())

    @abstractmethod
    def site_sums(self, site: SiteRows) -> RowOracle: ...

    def solve(self, minimiser: Minimiser) -> Flow[Solution]:
        return minimiser.minimise()

    def parameters(self, plan: Plan) -> Parameters:
        return Parameters(plan, self.loss.is_by_class)

    def report(self, solution: Solution) -> Flow[Fields]:
        """What is stored of a certified fit, beside its parameters."""
        if (inferred := (yield from self._inferred(solution))) is None:
            return {}
        errors, covariance = inferred.standard_errors, inferred.covariance
        return {"inference": inferred.summary, "standard_errors": errors, "covariance": covariance}

    @abstractmethod
    def predictions(self, stored: FittedModel, predictor: Matrix) -> dict[str, NDArray[Any]]:
        """The columns that `starfed predict` writes. The predictor has a column for each vector of coefficients."""

    def what_is_modelled(self, stored: FittedModel) -> str | None:
        """A sentence for the summary, where the label's classes alone do not say it."""
        return None

    def prefers_robust_errors(self, setup: FitSetup) -> bool:
        """Where the job does not choose. As in R, it does with clusters; and weights from a fit count no rows."""
        return setup.job.data.roles.has_fitted_weights or any(site.description.clusters for site in setup.sites)

    def _inferred(self, solution: Solution) -> Flow[Inferred | None]:
        setup, problem, found = solution.setup, solution.problem, solution.verdict.totals
        plan, progress, own = problem.pooled.plan, setup.progress, [site.description for site in setup.sites]
        if not problem.settings.is_unpenalised or problem.loss is None:
            return None
        if found.hessian is None:
            progress.note(WITHOUT_MATRICES)
            return None
        note_aliased(progress, solution.collinear, aliased_terms(plan))
        note_collinear(progress, collinear_terms(plan, found.hessian))
        if not problem.wants_inference:
            return None
        if found.inference is None:
            again = yield from gather_totals(problem, found.point, curvature=False, phase="certificate", inference=True)
            found = replace(found, inference=again.inference)
        clusters, asked = sum(each.clusters for each in own) or None, self.settings.errors
        if clusters and clusters < _FEW_CLUSTERS:
            progress.warn(f"with only {clusters} clusters, cluster-robust errors tend to be too small")
        is_robust = self.prefers_robust_errors(setup) if asked == "auto" else asked == "robust"
        inferred = infer(self.parameters(plan), problem.loss, found, clusters, is_robust)
        collinear = list(dict.fromkeys([*solution.collinear, *(inferred.summary.collinear or [])]))
        keys = [each.rows_key for each in own if each.rows]
        more: Fields = {"collinear": collinear or inferred.summary.collinear, "aliases": solution.aliases or None}
        more |= {"rows_key": sum(keys) if all(keys) else None}
        if found.inference and not self.settings.firth:
            more |= yield from null_figures(problem, problem.loss, found.inference)
        return replace(inferred, summary=inferred.summary.model_copy(update=more))


def with_figures(fields: Fields, **figures: object) -> Fields:
    """A report with these in its `inference`, if it has one."""
    return fields | ({"inference": fields["inference"].model_copy(update=figures)} if "inference" in fields else {})
