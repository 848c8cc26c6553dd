"""Make small wrong changes to the source, one at a time, and list those that its fast tests do not notice."""

import argparse
import contextlib
import gc
import random
import shutil
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import pytest
from hypothesis import Phase, settings

from benchmarks.mutation.areas import AREAS
from benchmarks.mutation.journal import Journal
from benchmarks.mutation.mutants import mutants_of
from benchmarks.mutation.suite import Suite
from benchmarks.mutation.trials import Fate, Trials

ROOT = Path(__file__).resolve().parents[2]
SOURCES = ("starfed", "core", "proto", "server", "agent", "simulation")


class Campaign:
    """A pytest plugin that takes over once the tests are collected."""

    def __init__(self, options: argparse.Namespace, journal: Journal) -> None:
        self._options, self._journal = options, journal

    def pytest_runtestloop(self, session: pytest.Session) -> bool:
        if session.testsfailed or not session.items:
            pytest.exit("the tests cannot be collected; run pytest to see why")
        trials = Trials(Suite(session), self._journal, self._options.seconds, self._options.only)
        gc.freeze()  # or each fork's first collection would copy the whole heap
        print("tests on the unchanged code:", dict(trials.survey([f for area in AREAS.values() for f in area.files()])))
        for name in self._options.area or AREAS:
            self._try_area(name, trials)
        return True

    def _try_area(self, name: str, trials: Trials) -> None:
        area = AREAS[name]
        mutants = [mutant for file in area.files() for mutant in mutants_of(file)]
        random.Random(self._options.seed).shuffle(mutants)  # so a larger sample includes a smaller one
        fates: Counter[Fate] = Counter()
        for mutant in mutants[: self._options.sample]:
            fate = trials.fate(mutant, area.own_tests)
            fates[fate] += 1
            if fate in ("survived", "not reached"):
                print(f"{fate}: {mutant.describe()}", flush=True)
        print(f"{name}: {len(mutants)} mutants, {fates.total()} tried: {dict(fates)}", flush=True)


@contextlib.contextmanager
def in_a_copy() -> Iterator[None]:
    """Work in a copy of the tree and import from it, so that the tree may be edited meanwhile."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name in (*SOURCES, "benchmarks", "configs", "tests"):
            shutil.copytree(ROOT / name, name)
        shutil.copy(ROOT / "pyproject.toml", ".")
        sys.path[:0] = [str(Path(name).resolve()) for name in (".", *SOURCES[1:])]
        yield


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.mutation", description=__doc__)
    parser.add_argument("--area", action="append", choices=AREAS, help="may be repeated; all by default")
    parser.add_argument("--sample", type=int, default=200, help="mutants to try in each area")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--seconds", type=float, default=3.0, help="of tests that a mutant must pass to survive")
    parser.add_argument("--only", default="", help="a regular expression for the tests to try, such as new ones")
    parser.add_argument("--journal", type=Path, default=ROOT / "out" / "mutation.json", help="results to reuse")
    options = parser.parse_args()
    journal_path = options.journal.resolve()
    settings.register_profile("without shrinking", phases=[Phase.explicit, Phase.generate])
    settings.load_profile("without shrinking")
    with in_a_copy():
        code = (file for name in (*SOURCES, "tests") for file in Path(name).rglob("*.py"))
        journal = Journal.read(journal_path, (file for file in code if not file.name.startswith("test_")))
        tests = dict.fromkeys(path for name in options.area or AREAS for path in AREAS[name].tests)
        arguments = [*tests, "-p", "no:terminal", "-o", "addopts=", "--assert=plain", "--basetemp=scratch"]
        try:
            sys.exit(pytest.main(arguments, [Campaign(options, journal)]))
        finally:
            journal.write(journal_path)


if __name__ == "__main__":
    main()
