"""The analysis: a fit's predictions for rows that were left out of it, or a stored model's, and their scores."""

import itertools
from collections import Counter
from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any

from starfed_core.aggregation.base import Aggregation
from starfed_core.analyses.base import Analysis, FixedModel, Manifest, RunState
from starfed_core.analyses.sum_fit import SumFit
from starfed_core.analyses.validate.findings import ALL, TITLES, findings_of
from starfed_core.analyses.validate.fold_fit import FoldFit
from starfed_core.analyses.validate.folds import Folds, FoldsWithinSites, SitesAsFolds
from starfed_core.analyses.validate.refitting import Refitting
from starfed_core.analyses.validate.scores import Scoring
from starfed_core.analyses.validate.stored import StoredModel
from starfed_core.analyses.validate.suitability import (
    unsuited_to_folds,
    unsuited_to_scores,
    unsuited_to_sites_as_folds,
)
from starfed_core.base.arrays import Vector
from starfed_core.base.errors import InputError, listing
from starfed_core.design.curvature_choice import widest_first_reply
from starfed_core.design.harmonise import Site, common_kind
from starfed_core.design.site_warnings import columns_named
from starfed_core.job.analysis_tables import AnalysisKeys
from starfed_core.job.data_table import FoldsKey
from starfed_core.job.spelling import level_key
from starfed_core.models.registry import model_behind
from starfed_core.protocol.disclosure import Disclosure
from starfed_core.protocol.ledger import Layout
from starfed_core.protocol.operation import BeforePlan
from starfed_core.protocol.operations.design_sums import DesignGram, WeightedMoments
from starfed_core.protocol.operations.first_reply import DescribeWithSums
from starfed_core.protocol.operations.keys import FEWEST_SITES
from starfed_core.protocol.operations.many_points import EvaluatePoints
from starfed_core.protocol.operations.scoring import ScorePredictions, SumCalibration
from starfed_core.results.findings import Findings, Table
from starfed_core.results.outputs import Outputs
from starfed_core.runtime.flow import Flow, at_once
from starfed_core.runtime.outcome import SUCCESSES, Ending
from starfed_core.runtime.progress import Progress
from starfed_core.runtime.sites import Sites
from starfed_core.setup.describing import FitSetup
from starfed_core.setup.folds import fold_names
from starfed_core.setup.separated_levels import leave_out_separated_levels

SITES = "sites"
_USUAL_FOLDS = 5
_CHOOSING_ROWS = ("where", "weights", "cluster")
_SCORING = (ScorePredictions, SumCalibration)


class ValidateKeys(AnalysisKeys):
    folds: FoldsKey | None = None
    model: str | dict[str, Any] | None = None
    """A path, until the analyst's own machine has put the file's content in its place."""
    outcome: str | None = None
    """The left side of a formula, for a stored model."""
    by_site: bool | None = None
    data: dict[str, Any] = {}


class Validation(Analysis):
    tables, Keys = ("data",), ValidateKeys
    keys: ValidateKeys
    _fit: SumFit | None = None
    _stored: StoredModel | None = None
    _findings: Findings | None = None
    _rows: int | None = None
    _ending = Ending("complete", "it had ended before")

    @classmethod
    def own_job(cls, keys: AnalysisKeys, tables: dict[str, Any], inputs: Mapping[str, Analysis]) -> dict[str, Any]:
        assert isinstance(keys, ValidateKeys)
        if tables.get("privacy", {}).get("epsilon"):
            raise InputError("validate gives exact scores, so its study cannot set privacy.epsilon")
        if len(inputs) + (keys.model is not None) != 1:
            raise InputError('validate takes either one fit, as in of = "main", or a file, as in model = "model.json"')
        if keys.model is None:
            ((name, fit),) = inputs.items()
            if not isinstance(fit, SumFit):
                raise InputError(f"{name!r} is no fit, so it has no predictions to validate")
            if keys.data or keys.outcome:
                raise InputError(f"the rows and the outcome are those of {name!r}, so this takes no data or outcome")
            return fit.written
        if keys.folds:
            raise InputError("a stored model is scored as it is, with no refit, so it takes no folds")
        if strangers := sorted(keys.data.keys() - set(_CHOOSING_ROWS)):
            raise InputError(f"data.{strangers[0]} is the stored model's own; this takes {', '.join(_CHOOSING_ROWS)}")
        stored = StoredModel.of(keys.model)
        for refusal in unsuited_to_scores(own.loss) if (own := model_behind(stored.model)) else ():
            raise InputError(refusal)
        data = {key: value for key, value in tables["data"].items() if key not in ("positive", "trials")}
        return tables | stored.job(data | keys.data, keys.outcome)

    def join_study(self, inputs: Mapping[str, Analysis], others: Collection[Analysis]) -> None:
        self._used_elsewhere = [name for each in others for name in columns_named(each.job.data)]
        if self.keys.by_site and not self.sums.shows_single_sites:
            raise InputError("scores by site need single sites' replies, which secure sums hide")
        if self._is_by_site and ALL in self.names:
            raise InputError(f"a site is named {ALL!r}, like the overall scores; rename it, or set by_site = false")
        if self.keys.model is not None:
            self._stored = StoredModel.of(self.keys.model)
            model = self._stored.model
            self.sums.amend(constants=model.constants or {}, value_labels=model.value_labels or {})
            return
        ((name, fit),) = inputs.items()
        assert isinstance(fit, SumFit)
        self._fit, refusals = fit, [unsuited_to_scores(fit.match.model.loss), unsuited_to_folds(fit, name)]
        refusals += [unsuited_to_sites_as_folds(fit, name)] * self._leaves_sites_out
        for refusal in itertools.chain(*refusals):
            raise InputError(refusal)
        if not self._leaves_sites_out:
            folds = {"folds": self.keys.folds or _USUAL_FOLDS}
            self.job = self.sums.job = self.job.model_copy(update={"data": self.job.data.model_copy(update=folds)})
            self.sums.amend(selection=self.sums.setup.selection.model_copy(update=folds))

    @property
    def _leaves_sites_out(self) -> bool:
        return self.keys.folds == SITES

    @property
    def _is_by_site(self) -> bool:
        return self.sums.shows_single_sites and self.keys.by_site is not False

    @property
    def _begins_with_sums(self) -> bool:
        """With levels left out, the sums from before and after would differ by those rows' own."""
        is_open = self._fit is not None and self.sums.shows_single_sites and self.job.model.separation != "drop"
        return is_open and self.match.model.loss.starts_from_products

    def keys_in_review(self) -> dict[str, Any]:
        keys = {key: value for key, value in super().keys_in_review().items() if key not in ("data", "outcome")}
        if self._stored is None:
            return keys | {"folds": self.keys.folds or _USUAL_FOLDS}
        shown = {key: keys["model"].get(key) for key in ("file", "classes", "intercept", "coefficients", "constants")}
        return keys | {"model": {key: value for key, value in shown.items() if value}}

    def manifest(self, has_test_data: bool) -> Manifest:
        sums = self.sums
        describing, never = (*sums.describing, *sums.designing), frozenset({Disclosure.INCOMPLETE_ROWS})
        if self._stored:
            fixed = FixedModel(self._stored.plan, self._stored.point)
            return Manifest(sums.setup, (*describing, *_SCORING), never, fixed=fixed)
        assert self._fit is not None
        of_fit = (each for each in self._fit.manifest(False).operations if issubclass(each, BeforePlan))
        fitting = (*[DescribeWithSums] * self._begins_with_sums, DesignGram, WeightedMoments, EvaluatePoints)
        never |= {Disclosure.FOLD_SUMS} if self._leaves_sites_out else set()
        return Manifest(sums.setup, tuple(dict.fromkeys([*describing, *of_fit, *fitting, *_SCORING])), never)

    @cached_property
    def _setup(self) -> FitSetup:
        """The fit has said all that there is to say about its rows."""
        progress = self.progress if self._stored else Progress()
        return FitSetup(self.job, self.match.model.loss, self.sums, progress, used_elsewhere=self._used_elsewhere)

    def prepare(self) -> Flow[None]:
        """All of its work, since no fit without a fold needs the fit to all rows."""
        if self._begins_with_sums and not self.is_over:
            self.sums.first_request = DescribeWithSums(widest_first_reply(len(self.names)), None)
        sites = yield from self._setup.describe()
        if self.is_over:
            return
        if common_kind(sites) not in ("table", "sparse"):
            raise InputError("validate needs sites that hold rows")
        self._ending = yield from (self._of_stored(self._stored, sites) if self._stored else self._of_folds(sites))

    def run(self) -> Flow[Ending]:
        return at_once(self._ending)

    def _of_stored(self, stored: StoredModel, sites: list[Site]) -> Flow[Ending]:
        yield from self._setup.agree(sites)
        for site in self._setup.sites:
            stored.check_site(site)
        if not any(site.description.rows for site in self._setup.sites):
            raise InputError("no site has a usable row")
        if stored.model.status not in SUCCESSES:
            self.progress.warn(f"the stored model is not certified: its run ended as {stored.model.status}")
        if stored.model.left_out:
            self.progress.warn("the levels that had one outcome when the model was fitted are not scored")
        self.sums.share(stored.plan)
        asked = self.sums.sites(Layout(len(self.names), stored.plan.size))
        source = "The predictions are those of a stored model, which was not refitted."
        yield from self._score(asked, dict.fromkeys(range(len(asked)), stored.point), source, has_all=True)
        return Ending("complete", "the stored model was scored at every site")

    def _of_folds(self, sites: list[Site]) -> Flow[Ending]:
        setup, names = self._setup, fold_names(sites, self.job.data) if self._has_rows(sites) else []
        _check_hides_sites(sites, self.sums)
        yield from setup.agree(sites)
        if self.job.model.separation == "drop":
            yield from leave_out_separated_levels(setup)
        kind = SitesAsFolds if self._leaves_sites_out else FoldsWithinSites
        folds, fits = yield from Refitting(setup, kind, self.rule, self.progress).run(names)
        if len(fits) < len(folds.numbers):
            self.progress.warn(f"only {len(fits)} of the folds have rows")
        points = folds.points_by_site({each.rows.fold: each.point for each in fits if each.point is not None})
        faults = [f"without {folds.name(each.rows.fold)}, {each.fault}" for each in fits if each.fault]
        source = "Each row is predicted by the model as refitted without its " + (
            "site." if self._leaves_sites_out else f"fold, one of {len(fits)}."
        )
        if points and (self._is_by_site or not faults):
            yield from self._score(folds.problem.sites, points, source, has_all=not faults)
        found = self._findings or Findings()
        self._findings = found.model_copy(update={"tables": [*found.tables, *[_table_of(folds, fits)] * bool(faults)]})
        if not faults:
            worst = max(each.gap for each in fits)
            return Ending("complete", f"all {len(fits)} refits are certified, with gaps of at most {worst:.1e}")
        more = f"; and {len(faults) - 3} more" * (len(faults) > 3)
        return Ending("incomplete", f"there is no overall score: {'; '.join(faults[:3])}{more}")

    @staticmethod
    def _has_rows(sites: list[Site]) -> bool:
        return any(site.description.rows or site.description.folds for site in sites)

    def _score(self, sites: Sites, points: Mapping[int, Vector], source: str, has_all: bool) -> Flow[None]:
        loss, data, progress = self.match.model.loss, self.job.data, self.progress
        scoring = Scoring(sites, loss, points)
        by_site, overall = yield from scoring.run(self._is_by_site, has_all)
        self._findings, self._rows = findings_of(by_site, overall, loss, source), overall.rows if overall else None
        if coarse := [sites.names[at] for at, count in scoring.coarse.items() if count]:
            where = f"at {listing(coarse)}" if self.sums.shows_single_sites else "at some site"
            progress.warn(
                f"{where} exact sums would show a few rows, so each prediction was taken as that of a few rows like "
                "it, and the scores are approximate"
            )
        for statistic in TITLES:
            groups = [*by_site.items(), *[(ALL, overall)] * bool(overall)]
            if lacking := [name for name, own in groups if own and own.figures.get(statistic, True) is None]:
                progress.note(
                    f"no {statistic} for {listing(lacking)}: the rows have one outcome, or the predictions are all "
                    "alike, separate the outcomes or are far off"
                )
        if data.roles.cluster:
            progress.warn("the scores' intervals take the rows of a cluster to be independent, and may be too narrow")
        if data.weights:
            progress.warn("the scores' intervals take a weight to be so many rows; for other weights, disregard them")

    def snapshot(self) -> RunState:
        """One that was cut short begins again, since its few visits are not worth a checkpoint."""
        return RunState(self.identity, self.counts, list(self.shared_setup.fingerprints or self._setup.fingerprints))

    def resume(self, state: RunState) -> None:
        super().resume(state)
        self._setup.fingerprints = state.fingerprints

    def outputs(self, ending: Ending) -> Outputs:
        is_own = ending is self._ending
        return self._with_findings(ending, self._findings if is_own else None, self._rows if is_own else None)


def _check_hides_sites(sites: list[Site], sums: Aggregation) -> None:
    """The sums with and without a fold show that fold's own."""
    holders = Counter(level_key(name) for site in sites for name in site.description.folds)
    if not sums.shows_single_sites and min(holders.values(), default=FEWEST_SITES) < FEWEST_SITES:
        raise InputError(f"under secure sums every fold needs rows at {FEWEST_SITES} sites; give a number of folds")


def _table_of(folds: Folds, fits: list[FoldFit]) -> Table:
    rows = [
        [folds.name(each.rows.fold), f"Not certified: {each.fault}" if each.fault else "Certified"] for each in fits
    ]
    return Table(name="refits", title="The fits without each fold", header=["Left out", "Outcome"], rows=rows)
