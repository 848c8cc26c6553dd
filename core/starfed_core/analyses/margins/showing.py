"""The tables and the curve of `margins`."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

from starfed_core.analyses.margins.scenarios import Layout
from starfed_core.display import journal_style as style
from starfed_core.results.findings import Curves, Estimate, Figure, Findings, Series, Table


@dataclass(frozen=True)
class Shown:
    estimates: list[Estimate]
    layout: Layout
    outcomes: Sequence[str]
    noun: str
    """What a mean is: a risk, a probability or a mean."""
    label: str
    notes: list[str]

    def findings(self) -> Findings:
        tables = [self._of_values()] if self.layout.is_compared else []
        tables += [self._of_slopes()] if self.layout.varied.has_slope else []
        series = list(self._series()) if self.layout.has_curve else []
        figures: list[Figure] = [self._curve(series)] if series else []
        return Findings(estimates=self.estimates, tables=tables, figures=figures)

    @cached_property
    def _by_name(self) -> dict[tuple[str, str, str], Estimate]:
        return {(each.statistic, each.term, each.group): each for each in self.estimates}

    def _at(self, statistic: str, label: str, outcome: str) -> Estimate | None:
        return self._by_name.get((statistic, f"{self.layout.name}[{label}]", outcome))

    def _of_values(self) -> Table:
        rows, (reference, *others) = list[list[str]](), self.layout.labels
        for outcome in self.outcomes:
            indent = "  " * bool(outcome)
            rows += [[f"{self.label} = {outcome}", *[""] * 5]] * bool(outcome)
            mean = _with_interval(self._at("mean", reference, outcome))
            rows.append([indent + reference, mean, "reference", "", "reference", ""])
            for label in others:
                difference, ratio = self._at("difference", label, outcome), self._at("ratio", label, outcome)
                cells = [_with_interval(self._at("mean", label, outcome)), _with_interval(difference), _p(difference)]
                rows.append([indent + label, *cells, _with_interval(ratio, style.ratio), _p(ratio)])
        header = [self.layout.name, f"{self.noun} (95% CI)", "difference (95% CI)", "p", "ratio (95% CI)", "p"]
        title = f"Standardised {self.noun} of {self.label}, by {self.layout.name}"
        return Table(name="margins", title=title, header=header, rows=rows, notes=self.notes)

    def _of_slopes(self) -> Table:
        slopes, name = (each for each in self.estimates if each.statistic == "slope"), self.layout.name
        rows = [[each.group or name, _with_interval(each), _p(each)] for each in slopes]
        header = [self.label if self.outcomes[0] else "variable", "slope (95% CI)", "p"]
        title = f"Average change in the {self.noun} of {self.label} for each unit of {name}"
        return Table(name="slopes", title=title, header=header, rows=rows, notes=self.notes)

    def _series(self) -> Iterator[Series]:
        places = sorted(zip(map(float, self.layout.varied.values), self.layout.labels, strict=True))
        least, most = (-math.inf, math.inf) if self.noun == "mean" else (0.0, 1.0)
        for outcome in self.outcomes:
            found = ((x, self._at("mean", label, outcome)) for x, label in places)
            points = [
                (x, y, max(low, min(least, y)), min(high, max(most, y)))
                for x, each in found
                if each and (y := each.estimate) is not None
                if (low := each.conf_low) is not None and (high := each.conf_high) is not None
            ]
            if len(points) > 1:
                xs, ys, lows, highs = map(list, zip(*points, strict=True))
                yield Series(label=outcome or self.label, x=xs, y=ys, low=lows, high=highs)

    def _curve(self, series: list[Series]) -> Curves:
        return Curves(
            name="curve",
            title=f"Standardised {self.noun} of {self.label}, by {self.layout.name}",
            x_axis=self.layout.name,
            y_axis=f"{self.noun} of {self.label}",
            series=series,
            notes=["The band is the 95% interval at each value.", *self.notes],
        )


def _with_interval(found: Estimate | None, shown: Callable[[float], str] = style.three_digits) -> str:
    if found is None or found.estimate is None or found.conf_low is None:
        return "not estimable"
    high = math.inf if found.conf_high is None else found.conf_high
    return f"{shown(found.estimate)} ({shown(found.conf_low)} to {shown(high)})"


def _p(found: Estimate | None) -> str:
    return "" if found is None or found.p_value is None else style.p_value(found.p_value)
