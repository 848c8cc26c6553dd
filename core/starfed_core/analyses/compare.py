"""`compare`: the likelihood-ratio test of two of a study's fits. No site is asked."""

from collections.abc import Collection, Mapping
from dataclasses import replace

from starfed_core.analyses.base import Analysis, Manifest
from starfed_core.analyses.sum_fit import SumFit
from starfed_core.base.errors import InputError, listing
from starfed_core.base.needs import Need
from starfed_core.results.comparison import Comparison, compare
from starfed_core.results.outputs import Outputs
from starfed_core.runtime.flow import Flow, at_once
from starfed_core.runtime.outcome import Ending


class Comparing(Analysis):
    tables = ()
    _found: Comparison | None = None

    def join_study(self, inputs: Mapping[str, Analysis], others: Collection[Analysis]) -> None:
        if len(inputs) != 2:
            raise InputError('a comparison takes two fits, as in of = ["smaller", "larger"]')
        for name, each in inputs.items():
            settings, has_penalty = each.job.model, not any(own.is_unpenalised for own in each.job.models())
            is_likelihood = Need.MODEL_ERRORS in each.match.model.loss.offers and not settings.firth
            if not (isinstance(each, SumFit) and each.infers and is_likelihood) or has_penalty:
                raise InputError(f"{name!r} has no likelihood to compare; that needs an exact fit with no penalty")
            if each.job.data.roles.has_fitted_weights:
                raise InputError(f"{name!r} has weights from fitted(), which give no likelihood; use its Wald tests")
        if len({(each.job.model.loss, each.job.data.label_name) for each in inputs.values()}) > 1:
            raise InputError(f"{listing(inputs)} differ in their loss or label, so neither lies within the other")

    def manifest(self, has_test_data: bool) -> Manifest:
        return Manifest(self.sums.setup, ())

    def run(self) -> Flow[Ending]:
        self._found = compare([(name, each.model) for name, each in self.inputs.items() if each.model])
        for note in self._found.notes:
            self.progress.note(note)
        return (yield from at_once(Ending("complete", "no site was asked")))

    def outputs(self, ending: Ending) -> Outputs:
        rows = self._found.rows if self._found else None
        return Outputs(replace(self._result(ending, "compare"), rows=rows, comparison=self._found))
