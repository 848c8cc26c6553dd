"""The whole corpus under every release: `make corpus`. Two numbers choose a range of cases instead."""

import logging
import sys
import tempfile
from collections import Counter
from pathlib import Path

from corpus.comparing import compare
from corpus.jobs import CORRECTED, SIZE, write_case
from releases import RELEASES, install
from support import cli

if __name__ == "__main__":
    logging.disable(logging.WARNING)
    numbers, counts, corrected = range(*map(int, sys.argv[1:] or [SIZE])), Counter(), Counter()
    with tempfile.TemporaryDirectory() as scratch:
        for commit in RELEASES:
            release = install(commit, Path(scratch) / commit)
            for number in numbers:
                (folder := Path(scratch) / commit / str(number)).mkdir()
                outcome = compare(case := write_case(number, folder), release, cli, folder)
                if outcome not in ("refused", "same", "corrected"):
                    print(f"{commit}, case {number} {case.traits}: {outcome}")
                    outcome = "broken"
                counts[commit, outcome] += 1
                corrected.update(
                    (commit, each) for each in case.traits if outcome == "corrected" and each in CORRECTED[commit]
                )
            release.close()
    for commit in RELEASES:
        print(
            f"{commit}: "
            + ", ".join(f"{counts[commit, each]} {each}" for each in ("same", "corrected", "refused", "broken"))
        )
    for (commit, name), count in corrected.items():
        print(f"  corrected since {commit}, {count} times: {name}")
    sys.exit(any(outcome == "broken" for _, outcome in counts))
