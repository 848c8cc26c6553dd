"""Which tests reach a mutant, and whether one of them notices it."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from types import CodeType
from typing import Literal

from coverage import Coverage

from benchmarks.mutation.journal import Journal, Survey
from benchmarks.mutation.mutants import LoadedCode, Mutant
from benchmarks.mutation.suite import Result, Suite, forked

Fate = Literal["killed", "timed out", "survived", "not reached", "invalid"]

_SLOWEST_TEST = 1.5
"""Seconds. Slower tests are not used."""


class Trials:
    def __init__(self, suite: Suite, journal: Journal, seconds: float, only: str) -> None:
        """A mutant survives if it passes `seconds` of the tests that match `only` and that it has not yet met."""
        self._suite, self._journal, self._seconds = suite, journal, seconds
        self._allowed = [test for test in suite.tests if re.search(only, test)]
        self._code = LoadedCode()
        self._kills: defaultdict[Path, Counter[str]] = defaultdict(Counter)

    def survey(self, files: Sequence[Path]) -> Counter[Result]:
        """Time each new test on the unchanged code, and note the lines that it runs."""
        surveys = self._journal.surveys

        def measure() -> Iterator[tuple[str, Survey]]:
            coverage = Coverage(data_file=None, config_file=False, include=[str(file) for file in files])
            coverage.set_option("run:disable_warnings", ["no-data-collected"])
            for test in self._suite.tests:
                if test not in surveys:
                    with coverage.collect():
                        result, seconds = self._suite.run(test, _SLOWEST_TEST)
                    data = coverage.get_data()
                    lines = {str(file): data.lines(str(file.resolve())) or [] for file in files}
                    coverage.erase()
                    yield test, Survey(result=result, seconds=seconds, lines=lines)

        surveys.update(forked(measure))
        return Counter(surveys[test]["result"] for test in self._suite.tests)

    def fate(self, mutant: Mutant, own_tests: str) -> Fate:
        results, surveys = self._journal.results.setdefault(mutant.key, {}), self._journal.surveys

        def attempt(replacements: dict[CodeType, CodeType], tests: list[str]) -> Iterator[tuple[str, Result]]:
            self._code.swap(replacements)
            for test in tests:
                result, _ = self._suite.run(test, 1 + 4 * surveys[test]["seconds"])
                yield test, result
                if result != "passed":
                    return

        def killer() -> str | None:
            return next((test for test in results if results[test] != "passed" and test in self._suite.tests), None)

        if not killer() and (tests := self._chosen(mutant, own_tests)):
            if (replacements := mutant.replacements()) is None:
                return "invalid"
            results.update(forked(partial(attempt, replacements, tests)))
        if test := killer():
            self._kills[mutant.path][test] += 1
            return "killed" if results[test] == "failed" else "timed out"
        return "survived" if results else "not reached"

    def _chosen(self, mutant: Mutant, own_tests: str) -> list[str]:
        """First the tests that killed most in the same file. Then the area's own before the rest, and the cheapest
        case of every test before its second, since one test's cases tend to notice the same things."""
        surveys, kills = self._journal.surveys, self._kills[mutant.path]
        lines, met = {mutant.line, mutant.statement_line}, self._journal.results[mutant.key]
        usable = (test for test in self._allowed if surveys[test]["result"] == "passed" and test not in met)
        reaching = (test for test in usable if lines.intersection(surveys[test]["lines"][str(mutant.path)]))
        cases: Counter[str] = Counter()
        ranks = {}
        for test in sorted(reaching, key=lambda test: surveys[test]["seconds"]):
            function = test.partition("[")[0]
            cases[function] += 1
            ranks[test] = (-kills[test], not test.startswith(own_tests), cases[function])
        chosen, left = [], self._seconds
        for test in sorted(ranks, key=ranks.__getitem__):
            if surveys[test]["seconds"] <= left:
                chosen.append(test)
                left -= surveys[test]["seconds"]
        return chosen
