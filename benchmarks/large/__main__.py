"""A million rows. `logistic` and `cox` time whole commands against pooled fits; `memory` finds a site's peak."""

import argparse
import tempfile
from pathlib import Path

from benchmarks.large import cox, logistic, memory

_COMPARISONS = {"logistic": (logistic.compare, 5), "cox": (cox.compare, 3), "memory": (memory.compare, 1)}

parser = argparse.ArgumentParser(prog="python -m benchmarks.large", description=__doc__)
parser.add_argument("what", choices=_COMPARISONS)
parser.add_argument("--rows", type=int, default=1_000_000)
parser.add_argument("--repeats", type=int, help="the best time counts, and the worst peak")
options = parser.parse_args()
compare, repeats = _COMPARISONS[options.what]
with tempfile.TemporaryDirectory() as folder:
    compare(Path(folder), options.rows, options.repeats or repeats)
